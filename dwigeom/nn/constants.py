"""The cache for the fixed tensors of layers, such as bases and tables of a group."""

from dwigeom.geometry import constant, placed

__all__ = ["constant", "placed"]
