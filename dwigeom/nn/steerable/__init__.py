"""The steerable layers on R³ × S² of Cortés, Qu and Vemuri (2025). Read them in this order:

- `convolution.py`: the convolution of Eq. 8, literally, and the kernels that solve Eq. 9
- `unet.py`: the network, with the gates and the pooling of `nn/fields.py`
- `factored.py` and `moments.py`: Eq. 8 again, fast

The loss of Eqs. 14 and 15 is in `nn/losses.py`, and the flow of Eqs. 16 to 18 in
`warp/oriented.py`. `models/registration/steerable.py` puts them together.
"""
