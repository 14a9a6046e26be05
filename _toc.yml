format: jb-book
root: book/index
parts:
  - caption: Start
    chapters:
      - file: book/start/five-minutes
  - caption: Geometry
    chapters:
      - file: book/geometry/scans
      - file: book/geometry/groups
      - file: book/geometry/sphere
      - file: book/geometry/harmonics
  - caption: Segmentation
    chapters:
      - file: book/segmentation/bundle
      - file: book/segmentation/bundle-experiments
      - file: book/segmentation/group-convolutions
      - file: book/segmentation/group-ablation
      - file: book/segmentation/tensor-fields
      - file: book/segmentation/tensor-fields-pq
      - file: book/segmentation/escnn
      - file: book/segmentation/label-maps
      - file: book/segmentation/symmetry
  - caption: Registration
    chapters:
      - file: book/registration/warps
      - file: book/registration/reorientation
      - file: book/registration/pairwise
      - file: book/registration/mmd
      - file: book/registration/voxelmorph
      - file: book/registration/manifold-convolutions
      - file: book/registration/manifold-speed
      - file: book/registration/fodf-networks
      - file: book/registration/steerable-kernels
      - file: book/registration/steerable-unet
      - file: book/registration/steerable
  - caption: Practice
    chapters:
      - file: book/practice/side-by-side
      - file: book/practice/hcp
      - file: book/practice/tables
      - file: book/practice/own-data
      - file: book/practice/small-study
      - file: book/practice/own-cohort
      - file: book/practice/teaching
  - caption: Reference
    chapters:
      - file: book/reference/notation
      - file: book/reference/glossary
      - file: book/reference/commands
      - file: book/reference/api
      - file: book/reference/formats
      - file: book/reference/training
      - file: book/reference/studies
      - file: book/reference/benchmarks
      - file: book/reference/thesis
      - file: book/reference/papers
      - file: book/reference/departures
      - file: book/reference/bibliography
