"""The bundle and group CNNs of Liu's thesis (2022). Read them in this order:

- `elements.py`: the group as vertices and fibres, and the star-shaped kernel of chapter 4
- `layers.py`: Watson interpolation, lifting, group convolution and projection (chapters 4 and 5),
  and the rotated spatial kernels (chapters 6 and 7)

The focal loss is in `nn/losses.py`. The networks are `bundle.py` and `group.py` in
`models/segmentation/`.
"""
