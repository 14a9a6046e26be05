"""Scans, gradient tables, images and transform files. Nothing here imports torch."""

from dwigeom.io.errors import InputError, InputWarning
from dwigeom.io.images import load_image, save_image
from dwigeom.io.reading import load
from dwigeom.io.scan import Image, Scan
from dwigeom.io.transforms import save_deformation as save_deformation
from dwigeom.io.transforms import save_itk_warp
from dwigeom.shells import Shell

__all__ = [
    "Image",
    "InputError",
    "InputWarning",
    "Scan",
    "Shell",
    "load",
    "load_image",
    "save_image",
    "save_itk_warp",
]
