"""What each label of a head is made of, and the diffusion signal of a mixture of such materials."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from dwigeom.anatomy import NUMBERS, shares_of
from dwigeom.datasets.simulation.acquisition import decay, tensor


class Material(NamedTuple):
    labels: tuple[int, ...]
    brightness: float  # at b = 0
    diffusivity: float  # µm²/ms
    aligned: float = 0.0  # the share of its water that lies in fibres where the atlas has none
    follows: float = 0.0  # what the atlas's fibres add to that share, for each unit of strength


MATERIALS = {
    "air": Material((0,), 0.0, 1.0),
    "CSF": Material((24,), 2.5, 2.9),
    "ventricle": Material((4, 43, 5, 44, 14, 15, 72), 3.0, 3.0),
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
    "eye": Material((506,), 2.8, 3.0),
    "spinal cord": Material((512,), 0.9, 0.9, 0.6),
}
NAMES = list(MATERIALS)  # the order of the materials along an axis
OUTSIDE = NAMES.index("bone")  # it and the materials after it are not brain
_LABELS = 600
# Labels that count as part of another structure. Any other that `NUMBERS` lacks is not brain.
_PART_OF = {25: 2, 57: 41, 30: 12, 62: 51, 136: 4, 163: 43, 137: 5, 164: 44, 72: 24, 85: 24}

# Diffusivities as multiples of a material's own: along and across a fibre, and of the slow and the
# fast half of the water in it. Two halves make the decay slow down at high b, as tissue's does.
_ALONG = 2.55
_ACROSS = 0.225
_SLOW = 0.45
_FAST = 1.55
_CHUNK = 4096  # voxels at a time: few enough to stay in a CPU's cache


def places(*names: str) -> list[int]:
    return list(map(NAMES.index, names))


def shares(labels: Tensor) -> Tensor:
    """Return the share (..., materials) of each material among a voxel's labels (..., S)."""
    table = torch.zeros(_LABELS).long()
    for place, material in enumerate(MATERIALS.values()):
        table[list(material.labels)] = place
    return shares_of(table[labels.long()], len(NAMES))


def structure_of(labels: Tensor) -> Tensor:
    """Return each label's place in `NUMBERS`."""
    table = torch.zeros(_LABELS).long()
    for label in (*NUMBERS, *_PART_OF):
        table[label] = NUMBERS.index(_PART_OF.get(label, label))
    return table[labels.long()]


def random_contrast(spread: float, generator: torch.Generator) -> Tensor:
    """Return the four values (4, materials) of `Material` for one scan.

    At a `spread` of 1 they vary by more than scanners and people differ, and at 0 they are typical.
    """
    typical = tensor([material[1:] for material in MATERIALS.values()])
    # Each material varies by itself, and all of them together.
    own = torch.empty_like(typical).normal_(generator=generator)
    shared = typical.new_empty(4).normal_(generator=generator)
    own[OUTSIDE:] *= 4
    # A short repetition time dims all fluid together, and iron dims two nuclei with age.
    wet = places("CSF", "ventricle", "choroid plexus")
    iron = places("putamen", "pallidum")
    own[wet, 0] = 0.5 * own[wet, 0] + 2 * own[wet[0], 0] - 0.7
    own[iron, 0] = 1.7 * own[iron, 0] - 0.3
    logs = own * tensor([0.12, 0.06, 0.3, 0.25]) + shared * tensor([0, 0.08, 0.15, 0.15])
    contrast = (typical * (spread * logs).exp()).T
    contrast[0] **= (0.25 * spread * shared[0]).exp()  # a long echo time widens every difference
    return contrast


def signal(
    shares: Tensor,
    fibres: Tensor,
    texture: Tensor,
    contrast: Tensor,
    bvals: np.ndarray,
    bvecs: np.ndarray,
) -> Tensor:
    """Return the noiseless signal (P, N) of voxels that hold `shares` (P, materials).

    Fluid decays as one exponential. The rest is isotropic water and any number of `fibres`
    (P, K, 3), whose lengths are their strengths. `texture` (P, 4) multiplies the fluid's
    brightness, and the brightness, the diffusivity and the aligned share of the rest.
    """
    is_fluid = tensor(np.isin(NAMES, ["CSF", "ventricle", "eye"]))
    # Each value but the brightness is summed with the brightness as its weight.
    weighted = torch.vstack([contrast[0], contrast[0] * contrast[1:]])
    fluid, fluid_rate = weighted[:2] * is_fluid @ shares.T
    tissue, tissue_rate, floor, follows = weighted * (1 - is_fluid) @ shares.T
    fluid_gain, gain, mobility, order = texture.T
    fluid_rate /= fluid.clamp_min(1e-6)
    tissue_rate *= mobility / tissue.clamp_min(1e-6)
    strengths = fibres.norm(dim=-1)
    aligned = (order * (floor + follows * strengths.sum(1))).minimum(0.95 * tissue)
    aligned *= strengths.any(1)
    weights = (gain * aligned)[:, None] * normalize(strengths, p=1)

    b = tensor(bvals) / 1000
    g = tensor(bvecs).T
    shells, shell_of = b.unique(return_inverse=True)
    isotropic = (fluid_gain * fluid)[:, None] * decay(fluid_rate.outer(shells))
    isotropic += (gain * (tissue - aligned))[:, None] * _halves(tissue_rate.outer(shells))
    out = isotropic.index_select(1, shell_of)
    for weight, direction in zip(weights.T, normalize(fibres, dim=-1).unbind(1), strict=True):
        for voxels in weight.nonzero()[:, 0].split(_CHUNK):
            rates = _ACROSS + (_ALONG - _ACROSS) * (direction[voxels] @ g).square_()
            rates *= tissue_rate[voxels].outer(b)
            out.index_add_(0, voxels, _halves(rates).mul_(weight[voxels, None]))
    return out


def _halves(exponent: Tensor) -> Tensor:
    return decay(_SLOW * exponent).add_(decay(_FAST * exponent)).mul_(0.5)
