name: dwigeom
channels: [conda-forge]
dependencies:
  - python=3.11
  - pytorch>=2.9
  - numpy<2 # for escnn
  - fortran-compiler # likewise
  - pip
  - pip:
      - --editable .[book,test,lab,escnn]
