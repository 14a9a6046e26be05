"""What is computed from one scan: attenuation, masks, smoothing, tensors and fODFs."""

from dwigeom.io.coherence import GradientCheck, check_gradients
from dwigeom.signal.attenuation import attenuation
from dwigeom.signal.fodfs import fit_fodfs, root_density
from dwigeom.signal.mask import brain_mask
from dwigeom.signal.smoothing import smooth
from dwigeom.signal.tensors import (
    colour_fa,
    fit_tensors,
    fractional_anisotropy,
    mean_diffusivity,
    principal_direction,
)

__all__ = [
    "GradientCheck",
    "attenuation",
    "brain_mask",
    "check_gradients",
    "colour_fa",
    "fit_fodfs",
    "fit_tensors",
    "fractional_anisotropy",
    "mean_diffusivity",
    "principal_direction",
    "root_density",
    "smooth",
]
