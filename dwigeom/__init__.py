"""Geometric deep learning for diffusion MRI.

Positions are world millimetres (RAS), directions are unit vectors in the same axes, and a
transform is a pull-back: it maps a fixed point to the moving point to sample.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dwigeom.io import InputError, InputWarning, Scan, load
    from dwigeom.tasks import apply, evaluate, register, segment, template, train

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "InputWarning",
    "Scan",
    "apply",
    "evaluate",
    "load",
    "register",
    "segment",
    "template",
    "train",
]

_FROM_IO = ("InputError", "InputWarning", "Scan", "load")
_PACKAGES = ("datasets", "geometry", "io", "models", "nn", "ops", "signal", "tasks", "viz", "warp")


def __getattr__(name: str) -> Any:
    # Names resolve on first use, so that reading a file does not pay for importing torch.
    if name in __all__:
        return getattr(import_module("dwigeom.io" if name in _FROM_IO else "dwigeom.tasks"), name)
    if name in _PACKAGES:
        return import_module(f"dwigeom.{name}")
    raise AttributeError(f"module 'dwigeom' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_PACKAGES])
