"""The networks, and saving and loading their weights."""

from dwigeom.models.base import Network
from dwigeom.models.catalogue import build, names
from dwigeom.models.registration.base import RegistrationNetwork
from dwigeom.models.segmentation.base import SegmentationNetwork
from dwigeom.models.storage import load, save

__all__ = [
    "Network",
    "RegistrationNetwork",
    "SegmentationNetwork",
    "build",
    "load",
    "names",
    "save",
]
