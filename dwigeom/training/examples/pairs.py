"""The examples of a registration network: two scans on one grid."""

import numpy as np
import torch

from dwigeom.training.examples import Example, Examples, Split
from dwigeom.training.examples.prepared import Prepared
from dwigeom.training.recipe import Recipe


class Pairs(Examples):
    """The (moving, fixed) features, and then any noiseless features and structures of the two."""

    bottleneck = "disk"

    def __init__(self, prepared: Prepared, recipe: Recipe, split: Split) -> None:
        self.prepared, self.recipe, self.split = prepared, recipe, split
        self.names = getattr(prepared.cohort, split)
        self.length = len(self.names)

    def pair(self, number: int) -> tuple[str, str]:
        """Return the names of an example's moving and fixed scans."""
        (epoch, place), cohort = divmod(number, self.length), self.prepared.cohort
        # A scan with a retest has a noiseless version to compare with, and the reference has none.
        reference = [] if cohort.records[self.names[0]].retest else [cohort.reference]
        if self.split == "validation":
            return self.names[place], cohort.reference if reference else self.names[place - 1]
        random = np.random.default_rng([self.recipe.training.seed, epoch])
        moving, fixed = self.names[random.permutation(self.length)[place]], cohort.reference
        if self.recipe.data.pairs == "any" or not reference:
            others = reference + [name for name in self.names if name != moving]
            fixed = others[random.integers(len(others), size=self.length)[place]]
        if random.random(self.length)[place] < self.recipe.data.repeats:
            fixed = cohort.records[moving].retest or fixed
        return moving, fixed

    def draw(self, number: int) -> Example:
        moving, fixed = map(self.prepared.arrays, self.pair(number))
        box, size = [], self.recipe.training.crop
        if size and self.split == "train":
            room = np.maximum(np.array(moving[0].shape[:3]) - size, 0)
            random = np.random.default_rng(
                [self.recipe.training.seed, *divmod(number, self.length)]
            )
            box = [slice(start, start + size) for start in random.integers(room + 1)]
        pairs = zip(moving, fixed, strict=True)
        return tuple(torch.from_numpy(array[*box].copy()) for pair in pairs for array in pair)
