"""The examples of a `StudyUNet`: cubes of its grid, each with some of the scan's voxels in it."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import Grid, sample
from dwigeom.models.study import Inputs
from dwigeom.models.voxelwise import boxes
from dwigeom.training.examples import STREAMS, Example, Examples, Split
from dwigeom.training.recipe import Recipe

_HELD_OUT = 4  # examples for each validation subject
_POINTS = 8192, 3072  # voxels of the scans in one example: of labels, and of continuous values


def _jittered(inputs: Inputs, size: float, random: np.random.Generator) -> Inputs:
    """Shear a cube about its middle, and give each channel a gain and an offset."""

    def noise(*shape: int) -> Tensor:
        return torch.from_numpy(random.normal(0, size, shape)).float()

    def shaken(x: Tensor) -> Tensor:
        return x * (1 + noise(x.shape[-1])) + noise(x.shape[-1])

    grid, shear = Grid.centred(inputs.volume.shape), torch.eye(3) + noise(3, 3)
    cube = sample(inputs.volume.float(), grid, grid.points() @ shear, outside="border")
    places = grid.voxels((inputs.places + grid.affine[0, 3]) @ shear.inverse())
    return Inputs(shaken(cube), places, shaken(inputs.own))


class Crops(Examples):
    """Batches of (volumes, places, own, codes), from subjects whose `Inputs` all have `codes`."""

    def __init__(
        self, subjects: Iterable[tuple[Inputs, Tensor]], recipe: Recipe, split: Split
    ) -> None:
        self.training, self.split, self.subjects = recipe.training, split, []
        for (volume, places, own), codes in subjects:
            odds = np.ones(len(codes))
            if not codes.is_floating_point():  # a cube is as likely about one class as another
                odds = (codes / codes.sum(0).clamp_min(1)).sum(1).numpy() + 1 / len(codes)
            parts = volume.half().cpu(), places.cpu(), own.half().cpu(), codes
            self.subjects.append((*parts, odds.cumsum() / odds.sum()))
            self.nbytes += sum(x.nbytes for x in self.subjects[-1])
        self.seed, self.length = recipe.data.seed, _HELD_OUT * len(self.subjects)
        if split == "train":
            self.seed, self.length = self.training.seed, self.training.examples or self.length

    def _cut(self, which: int, random: np.random.Generator) -> Example:
        volume, places, own, codes, chances = self.subjects[which % len(self.subjects)]
        side, centre = self.training.crop or 32, places[chances[:-1].searchsorted(random.random())]
        corner = centre.long() - torch.from_numpy(random.integers(side // 4, side - side // 4, 3))
        corner = corner.minimum(torch.tensor(volume.shape[:3]) - side).clamp_min(0)
        cube, places = boxes(volume, corner[None], [side] * 3)[0], places - corner
        inside = ((places >= 0) & (places <= side - 1)).all(1).nonzero()[:, 0]
        count = _POINTS[codes.is_floating_point()] // self.training.windows + 1
        chosen = inside[random.integers(len(inside), size=count)]
        inputs = Inputs(cube, places[chosen], own[chosen])
        if self.split == "train" and self.training.jitter:
            inputs = _jittered(inputs, self.training.jitter, random)
        return *inputs, codes[chosen]

    def draw(self, number: int) -> Example:
        random = np.random.default_rng([self.seed, STREAMS[self.split], number])
        count = self.training.windows
        turns = random.integers(2**30, size=count) if self.split == "train" else [number] * count
        return tuple(map(torch.stack, zip(*(self._cut(n, random) for n in turns), strict=True)))
