# Written by pin.py from uv.lock. The pins are PyPI's, so they are the builds we test.
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11.7
  - pip=24.0
  - pip:
      - et-xmlfile==2.0.0
      - formulaic==1.2.2
      - h5py==3.16.0
      - interface-meta==2.0.1
      - llvmlite==0.50.0
      - narwhals==2.31.0
      - numba==0.68.0
      - numpy==2.4.6
      - openpyxl==3.1.5
      - pandas==3.1.2
      - python-dateutil==4.0.0
      - scipy==1.17.1
      - typing-extensions==4.16.0
      - tzdata==2026.6
      - wrapt==2.5.2
