# Written by pin.py from uv.lock. The pins are PyPI's, so they are the builds we test.
channels:
  - conda-forge
dependencies:
  - conda-forge::python=3.11.7
  - conda-forge::pip=24.0
  - pip:
      - h5py==3.16.0
      - llvmlite==0.50.0
      - numba==0.68.0
      - numpy==2.4.6
      - scipy==1.17.1
