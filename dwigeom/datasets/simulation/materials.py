"""What each label of a head is made of, and the diffusion signal of a mixture of such materials."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from dwigeom.anatomy import NUMBERS


class Material(NamedTuple):
    labels: tuple[int, ...]
    brightness: float  # at b = 0
    diffusivity: float  # µm²/ms
    aligned: float = 0.0  # the share of its water that lies in fibres where the atlas has none
    follows: float = 0.0  # what the atlas's fibres add to that share, for each unit of strength
    fluid: bool = False


MATERIALS = {
    "air": Material((0,), 0.0, 1.0),
    "CSF": Material((24,), 2.5, 2.9, fluid=True),
    "ventricle": Material((4, 43, 5, 44, 14, 15, 72), 3.0, 3.0, fluid=True),
    "choroid plexus": Material((136, 163, 137, 164), 2.1, 2.0),
    "white matter": Material((2, 41, 85), 0.85, 0.81, 0.28, 0.85),
    "lesion": Material((25, 57), 1.45, 1.15, 0.15, 0.6),
    "perivascular space": Material((30, 62), 1.5, 1.4),
    "cortex": Material((3, 42), 1.25, 0.9, 0.1, 0.2),
    "cerebellar white matter": Material((7, 46), 0.95, 0.75, 0.25, 0.9),
    "cerebellar cortex": Material((8, 47), 1.25, 0.8, 0.1, 0.9),
    "brain stem": Material((16,), 0.95, 0.76, 0.25, 0.9),
    "thalamus": Material((10, 49), 0.98, 0.8, 0.18, 0.7),
    "caudate": Material((11, 50), 1.15, 0.78, 0.1, 0.4),
    "putamen": Material((12, 51), 0.88, 0.75, 0.08, 0.5),
    "pallidum": Material((13, 52), 0.52, 0.78, 0.16, 0.55),
    "hippocampus": Material((17, 53), 1.4, 0.95, 0.1, 0.4),
    "amygdala": Material((18, 54), 1.3, 0.87, 0.1, 0.4),
    "accumbens": Material((26, 58), 1.2, 0.8, 0.12, 0.4),
    "ventral diencephalon": Material((28, 60), 0.8, 0.8, 0.2, 0.9),
    "bone": Material((515,), 0.05, 0.8),
    "marrow": Material((516,), 0.15, 0.6),
    "soft tissue": Material((507, 508, 530), 0.3, 1.3),
    "skin": Material((511,), 0.4, 1.2),
    "blood": Material((502, 514), 0.3, 2.2),
    "mucosa": Material((509,), 0.9, 1.6),
    "eye": Material((506,), 2.8, 3.0, fluid=True),
    "spinal cord": Material((512,), 0.9, 0.9, 0.6),
}
OUTSIDE = list(MATERIALS).index("bone")  # it and the materials after it are not brain
_WET = [list(MATERIALS).index(name) for name in ("CSF", "ventricle", "choroid plexus")]
_IRON = [list(MATERIALS).index(name) for name in ("putamen", "pallidum")]
# Of the logarithms of the brightness, the diffusivity, `aligned` and `follows`.
_OWN_SPREAD, _SHARED_SPREAD = (0.12, 0.06, 0.3, 0.25), (0.0, 0.08, 0.15, 0.15)
_LABELS = 600
# Labels that count as part of another structure. Any other that `NUMBERS` lacks is not brain.
_PART_OF = {25: 2, 57: 41, 30: 12, 62: 51, 136: 4, 163: 43, 137: 5, 164: 44, 72: 24, 85: 24}

# Diffusivities as multiples of a material's own: along and across a fibre, and of the slow and the
# fast half of the water in it. Two halves make the decay slow down at high b, as tissue's does.
_ALONG, _ACROSS, _SLOW, _FAST = 2.55, 0.225, 0.45, 1.55
_CHUNK = 4096  # voxels at a time: few enough to stay in a CPU's cache


def material_of(labels: Tensor) -> Tensor:
    """Return each label's place in `MATERIALS`."""
    table = labels.new_zeros(_LABELS, dtype=torch.long)
    for place, material in enumerate(MATERIALS.values()):
        table[list(material.labels)] = place
    return table[labels.long()]


def structure_of(labels: Tensor) -> Tensor:
    """Return each label's place in `NUMBERS`."""
    table = labels.new_zeros(_LABELS, dtype=torch.long)
    for label in (*NUMBERS, *_PART_OF):
        table[label] = NUMBERS.index(_PART_OF.get(label, label))
    return table[labels.long()]


@dataclass(frozen=True, eq=False)
class Contrast:
    """The first four values of `Material` for one scan, with one entry for each material."""

    brightness: Tensor
    diffusivity: Tensor
    aligned: Tensor
    follows: Tensor

    @classmethod
    def draw(cls, spread: float, generator: torch.Generator) -> "Contrast":
        """Vary the typical values: at a `spread` of 1, by more than scanners and people differ."""
        typical = torch.tensor([m[1:5] for m in MATERIALS.values()], dtype=torch.float32)
        # Each material varies by itself, and all of them together.
        own = torch.randn(typical.shape, generator=generator, dtype=typical.dtype)
        shared = torch.randn(4, generator=generator, dtype=typical.dtype)
        own[OUTSIDE:] *= 4
        # A short repetition time dims all fluid together, and iron dims two nuclei with age.
        gain = own[:, 0]
        gain[_WET] = 0.5 * gain[_WET] + 2 * gain[_WET[0]] - 0.7
        gain[_IRON] = 1.7 * gain[_IRON] - 0.3
        logs = own * own.new_tensor(_OWN_SPREAD) + shared * own.new_tensor(_SHARED_SPREAD)
        brightness, *others = (typical * (spread * logs).exp()).T
        echo_time = (0.25 * spread * shared[0]).exp()  # a long one widens every difference
        return cls(brightness**echo_time, *others)


def signal(
    shares: Tensor,
    fibres: Tensor,
    texture: Tensor,
    contrast: Contrast,
    bvals: Tensor,
    bvecs: Tensor,
) -> Tensor:
    """Return the noiseless signal (P, N) of voxels that hold `shares` (P, materials).

    Fluid decays as one exponential. The rest is isotropic water and any number of `fibres`
    (P, K, 3), whose lengths are their strengths. `texture` (P, 4) multiplies the fluid's
    brightness, and the brightness, the diffusivity and the aligned share of the rest.
    """
    is_fluid = shares.new_tensor([material.fluid for material in MATERIALS.values()])
    wet, solid = contrast.brightness * is_fluid, contrast.brightness * (1 - is_fluid)
    columns = [wet, wet * contrast.diffusivity, solid, solid * contrast.diffusivity]
    columns += [solid * contrast.aligned, solid * contrast.follows]
    fluid, fluid_rate, tissue, tissue_rate, floor, follows = torch.stack(columns) @ shares.T

    # The rates were summed with the brightness as their weight.
    fluid_rate = fluid_rate / fluid.clamp_min(1e-6)
    tissue_rate = texture[:, 2] * tissue_rate / tissue.clamp_min(1e-6)
    strengths = fibres.norm(dim=-1)
    aligned = (texture[:, 3] * (floor + follows * strengths.sum(1))).minimum(0.95 * tissue)
    aligned = aligned * strengths.any(1)
    weights = (texture[:, 1] * aligned)[:, None] * torch.nn.functional.normalize(strengths, p=1)
    directions = torch.nn.functional.normalize(fibres, dim=-1)

    b, which = (bvals / 1000).unique(return_inverse=True)
    isotropic = (texture[:, 0] * fluid)[:, None] * _decay(fluid_rate.outer(b))
    isotropic += (texture[:, 1] * (tissue - aligned))[:, None] * _halves(tissue_rate.outer(b))
    out = isotropic.index_select(1, which)
    for weight, direction in zip(weights.unbind(1), directions.unbind(1), strict=True):
        for voxels in weight.nonzero()[:, 0].split(_CHUNK):
            rates = _ACROSS + (_ALONG - _ACROSS) * (direction[voxels] @ bvecs.T).square_()
            rates *= tissue_rate[voxels].outer(bvals / 1000)
            out.index_add_(0, voxels, _halves(rates).mul_(weight[voxels, None]))
    return out


def _decay(exponent: Tensor) -> Tensor:
    # The ceiling keeps clear of denormal floats, on which a CPU is many times slower.
    return exponent.clamp_max(40).neg_().exp_()


def _halves(exponent: Tensor) -> Tensor:
    return _decay(_SLOW * exponent).add_(_decay(_FAST * exponent)).mul_(0.5)
