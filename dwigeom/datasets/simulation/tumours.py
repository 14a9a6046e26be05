"""A tumour and its oedema. They change what tissue is made of, and leave it its label."""

from dataclasses import replace

import torch
from torch import Tensor

from dwigeom.datasets.simulation.materials import MATERIALS, OUTSIDE
from dwigeom.datasets.simulation.noise import Dice
from dwigeom.warp import Deformation

_NAMES = list(MATERIALS)
_TISSUE = torch.tensor([_NAMES.index("white matter") <= n < OUTSIDE for n in range(len(_NAMES))])
_WHITE = torch.tensor(["white" in name or name in ("lesion", "brain stem") for name in _NAMES])
# Each has the signal of a part of a tumour: dense cells, loose ones, necrosis and old blood.
_PARTS = ("cortex", "perivascular space", "choroid plexus", "pallidum")


def _replaced(shares: Tensor, amounts: Tensor, by: str) -> Tensor:
    """Give the material `by` these `amounts` (..., materials) of the others' shares."""
    taken = shares * amounts
    shares = shares - taken
    shares[..., _NAMES.index(by)] += taken.sum(-1)
    return shares


class Tumour:
    """One of any size about a `centre` in the head. A third of them are oedema alone."""

    def __init__(self, centre: Tensor, dice: Dice) -> None:
        self.centre, self.dice = centre, dice
        self.radii = dice.between(10, 42) * dice.normal(0.2, 0.2, 0.2).exp()  # of the oedema
        self.core = dice.between(-0.35, 0.7)  # as a share of those

    def _distance(self, warp: Deformation) -> Tensor:
        return ((warp.positions - self.centre) / self.radii).norm(dim=-1, keepdim=True)

    def push(self, warp: Deformation) -> Deformation:
        """Return the warp into the head, once the tumour has pushed the tissue around it away."""
        nearness = self.dice.between(0, 0.35) * (-self._distance(warp).square()).exp()
        return replace(warp, positions=warp.positions.lerp(self.centre, nearness))

    def invade(self, shares: Tensor, warp: Deformation) -> Tensor:
        """Return the shares (X, Y, Z, materials) of the voxels of `warp`, with the tumour."""
        dice, grid = self.dice, warp.grid
        distance = self._distance(warp) + dice.between(0, 0.25) * dice.field(grid, 5.0)
        # Water seeps along white matter, and usually spares the grey.
        seepage = torch.where(_WHITE, 1.0, _TISSUE * dice.between(0, 1) ** 2)
        oedema = ((1 - distance) / dice.scale(0.02, 0.2)).sigmoid() * seepage
        shares = _replaced(shares, dice.between(0.1, 0.7) * oedema, "ventricle")
        shares = _replaced(shares, dice.between(0, 0.8) * oedema, "perivascular space")

        core = ((self.core - distance) / 0.04).sigmoid() * (self.core > 0)
        taken = shares * core * _TISSUE
        parts = dice.normal(1, 1, 1, 1) + dice.between(0, 2) * dice.field(grid, 4.0, len(_PARTS))
        shares = shares - taken
        shares[..., list(map(_NAMES.index, _PARTS))] += taken.sum(-1, True) * parts.softmax(-1)
        return shares
