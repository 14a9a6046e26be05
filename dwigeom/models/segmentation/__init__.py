"""Networks that label voxels. Read `base.py` first: it has their input and their loss.

- `bundle.py` and `group.py`: Liu's thesis, on one voxel and on a window of them
- `tensor_field.py`: Müller, Golkov, Tomassini and Cremers
- `unet.py`: the U-Nets of `dwigeom segment`, which name the structures in `dwigeom/anatomy.py`
- `escnn.py`: a steerable CNN from the library of that name
- `baselines.py`: the perceptron, and the plain and spherical CNNs
"""
