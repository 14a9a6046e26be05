"""The tensor-field layers of Müller, Golkov, Tomassini and Cremers (2021). Read in this order:

- `layers.py`: the layer's equation, term by term in `PQConv.kernel`; then the layer in p alone,
  the mean over q, and the gate
- `basis.py`: the fixed parts of that equation, which are the radial functions, the harmonics and
  the Clebsch–Gordan coefficients
- `block.py`: the layer in p and the gate together, with first weights that suit a deep network

The network is `models/segmentation/tensor_field.py`.
"""
