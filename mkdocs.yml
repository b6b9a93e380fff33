# uv run --group docs mkdocs build, or serve. docs/hooks.py adds the pages that are not files.
site_name: fisher-vi
site_description: Fast Bayesian posteriors, each with a verdict on whether to trust it
strict: true
hooks: [docs/hooks.py]
extra_css: [site.css]
# So that the links also work in a copy that is opened without a server.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      # As GitHub names headings, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search:
      # Also at underscores, so that "negative binomial" finds `negative_binomial`.
      separator: '[\s\-_,:;.()\[\]=/"]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: null
            filters: ["!^_", "!^parts$"]
            line_length: 100
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
