"""The networks, and saving and loading their weights."""

from dwigeom.models.base import Network
from dwigeom.models.catalogue import build, load, names, save, with_module
from dwigeom.models.registration.base import RegistrationNetwork
from dwigeom.models.registration.refinement import Refinement
from dwigeom.models.segmentation.base import SegmentationNetwork

__all__ = [
    "Network",
    "Refinement",
    "RegistrationNetwork",
    "SegmentationNetwork",
    "build",
    "load",
    "names",
    "save",
    "with_module",
]
