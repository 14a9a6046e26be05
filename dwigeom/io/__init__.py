"""Scans, gradient tables, images and transform files. Nothing here imports torch."""

from dwigeom.io.errors import InputError, InputWarning
from dwigeom.io.gradients import Shell, find_shells
from dwigeom.io.images import load_image, save_image
from dwigeom.io.reading import load
from dwigeom.io.scan import Scan
from dwigeom.io.transforms import load_deformation, save_deformation, save_itk_warp

__all__ = [
    "InputError",
    "InputWarning",
    "Scan",
    "Shell",
    "find_shells",
    "load",
    "load_deformation",
    "load_image",
    "save_deformation",
    "save_image",
    "save_itk_warp",
]
