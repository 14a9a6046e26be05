"""The examples of a network that learns from label maps: a new scan, simulated, every time."""

from copy import deepcopy
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from dwigeom.datasets.simulation.head import head
from dwigeom.datasets.simulation.scanner import RANGES, random_scan
from dwigeom.models.grids import grid_about
from dwigeom.training.examples import STREAMS, Example, Examples, Split
from dwigeom.training.recipe import Recipe

_HELD_OUT = 12  # patches of each validation person
_TUMOURS = 0.35  # the share of the patches that have one


class SyntheticPatches(Examples):
    """One cube of (samples, structures) from each of the `people` in turn, as in SynthSeg."""

    bottleneck, ranges = "cpu", RANGES

    def __init__(self, people: list[int], model: Any, recipe: Recipe, split: Split) -> None:
        self.model = deepcopy(model).cpu()  # for its features, which have no weights
        self.people, self.side = people, recipe.training.crop or 40
        seed, self.length = recipe.data.seed, _HELD_OUT * len(people)
        if split == "train":
            seed, self.length = recipe.training.seed, recipe.training.examples or len(people)
        self.seed = seed, STREAMS[split]

    def draw(self, number: int) -> Example:
        size, anatomy = self.model.voxel_size, head(self.people[number % len(self.people)])
        example = random_scan(anatomy, (*self.seed, number), self.side * size, _TUMOURS)
        scan = example.scan
        middle = apply_affine(scan.affine, (np.array(scan.data.shape[:3]) - 1) / 2)
        grid = grid_about(middle, (self.side,) * 3, size)
        samples = self.model.features(self.model.resampled(scan, grid))
        return samples[None], example.structures(grid)[None].byte() + 1
