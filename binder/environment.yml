# The CPU build of torch: the default one is several GB.
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pytorch-cpu>=2.4.1
  - torchvision>=0.19.1
