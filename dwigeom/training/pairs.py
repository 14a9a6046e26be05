"""The examples of a registration network: two scans on one grid."""

from functools import lru_cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from dwigeom.models import RegistrationNetwork
from dwigeom.training.feeding import Limit
from dwigeom.training.prepared import Prepared
from dwigeom.training.recipe import Recipe

_OPEN = 64  # subjects whose files stay mapped


class Pairs:
    """The (moving, fixed) features of a run, and then their ideal ones and labels if they have any.

    Example n depends on the seed and on n alone. That is all it takes for a resumed run, or one
    on more processes, to see the same data.
    """

    limit: Limit = "disk"

    def __init__(self, prepared: Prepared, model: RegistrationNetwork, recipe: Recipe) -> None:
        self.prepared, self.model, self.recipe = prepared, model, recipe
        self.cohort, self.repeats = prepared.cohort, prepared.cohort._repeats
        self.epoch, self.held_out = len(self.cohort.train), len(self.cohort.validation)
        self.arrays = lru_cache(_OPEN)(self._arrays)

    def files(self, name: str) -> list[Path]:
        """Return where the cache has a subject's scan and inputs, once they are made."""
        prefixes = ["", "ideal_"] if name in self.repeats else [""]
        inputs = (self.prepared.input_path(name, self.model, prefix) for prefix in prefixes)
        return [self.prepared.path(name), *inputs]

    def _arrays(self, name: str) -> list[np.ndarray]:
        arrays = [self.prepared.features(name, self.model)]
        if name in self.repeats:
            arrays.append(self.prepared.features(name, self.model, "ideal_"))
            arrays += self.prepared.read(name, "structures")
        return arrays

    def _example(self, moving: str, fixed: str, box: tuple[slice, ...] = ()) -> tuple[Tensor, ...]:
        pairs = zip(self.arrays(moving), self.arrays(fixed), strict=True)
        return tuple(torch.from_numpy(array[box].copy()) for pair in pairs for array in pair)

    def _names(self, epoch: int, place: int) -> tuple[str, str]:
        data, train = self.recipe.data, self.cohort.train
        random = np.random.default_rng([self.recipe.training.seed, epoch])
        moving, fixed = train[random.permutation(self.epoch)[place]], self.cohort.reference
        if data.pairs == "any" or self.repeats:
            others = [] if self.repeats else [fixed]  # the reference has no ideal twin
            others += [name for name in train if name != moving]
            fixed = others[random.integers(len(others), size=self.epoch)[place]]
        if random.random(self.epoch)[place] < data.repeats:
            fixed = self.repeats.get(moving, fixed)
        return moving, fixed

    def needed(self) -> list[str]:
        """Return the subjects that the run reads, but for the reference. A rehearsal reads few."""
        training, names = self.recipe.training, self.cohort.train
        if training.max_steps and (count := training.max_steps * training.batch) < self.epoch:
            drawn = {name for place in range(count) for name in self._names(0, place)}
            names = tuple(name for name in names if name in drawn)
        return [*self.cohort.validation, *names]

    def train(self, index: int) -> tuple[Tensor, ...]:
        epoch, place = divmod(index, self.epoch)
        moving, fixed = self._names(epoch, place)
        if not (size := self.recipe.training.crop):
            return self._example(moving, fixed)
        room = np.maximum(np.array(self.arrays(moving)[0].shape[:3]) - size, 0)
        corner = np.random.default_rng([self.recipe.training.seed, epoch, place]).integers(room + 1)
        return self._example(moving, fixed, tuple(slice(start, start + size) for start in corner))

    def validation(self, index: int) -> tuple[Tensor, ...]:
        names = self.cohort.validation
        fixed = names[index - 1] if self.repeats else self.cohort.reference
        return self._example(names[index], fixed)
