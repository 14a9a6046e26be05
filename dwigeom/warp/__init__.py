"""Deformations of R³ and of R³×S²: flows, Jacobians, resampling and reorientation.

Each function takes one field (X, Y, Z, ...) with its `Grid`, and refuses a batch of them. Positions
are never rounded: under autocast, or given half precision, the work is done in single precision.
"""

from dwigeom.warp.deformation import Deformation, exponential, gradient
from dwigeom.warp.fodfs import reorient_fodfs
from dwigeom.warp.oriented import OrientedDeformation, oriented_exponential, resample_oriented
from dwigeom.warp.resampling import resample, resample_scan

__all__ = [
    "Deformation",
    "OrientedDeformation",
    "exponential",
    "gradient",
    "oriented_exponential",
    "reorient_fodfs",
    "resample",
    "resample_oriented",
    "resample_scan",
]
