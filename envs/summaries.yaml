# Written by pin.py from uv.lock. The pins are PyPI's, so they are the builds we test.
channels:
  - conda-forge
dependencies:
  - conda-forge::python=3.11.7
  - conda-forge::pip=24.0
  - pip:
      - contourpy==1.3.3
      - cycler==0.12.1
      - fonttools==4.69.1
      - h5py==3.16.0
      - jinja2==3.1.6
      - kiwisolver==1.5.1
      - llvmlite==0.50.0
      - markupsafe==3.0.4
      - matplotlib==3.11.2
      - numba==0.68.0
      - numpy==2.4.6
      - packaging==25.0
      - pandas==3.1.2
      - pillow==13.0.0
      - pyparsing==3.3.4
      - python-dateutil==4.0.0
      - scipy==1.17.1
      - seaborn==0.13.2
      - tzdata==2026.6
