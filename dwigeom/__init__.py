"""Geometric deep learning for diffusion MRI.

Positions are world millimetres (RAS), directions are unit vectors in the same axes, and a
transform is a pull-back: it maps a fixed point to the moving point to sample.
"""

import lazy_loader

__version__ = "0.1.0"

# The names in __init__.pyi resolve on first use, so that reading a file does not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
