"""The examples of a voxelwise network: patches that are cut from scans, or simulated."""

import math
from collections.abc import Iterable
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from nibabel.affines import apply_affine
from torch import Tensor

from dwigeom.datasets.simulation.head import head
from dwigeom.datasets.simulation.scanner import RANGES, random_scan
from dwigeom.geometry import cube_group, rotate_volume
from dwigeom.io import InputError, Scan
from dwigeom.models.grids import grid_about
from dwigeom.models.voxelwise import Samples, boxes
from dwigeom.training.examples import STREAMS, Example, Examples, Split
from dwigeom.training.recipe import Recipe

_HELD_OUT = 8  # examples for each validation subject, at least
_HELD_OUT_VOXELS = 10_000  # and enough of them for so many voxels
ON_DEVICE = 2**32  # bytes of subjects that stay on a GPU; any more stay in main memory
_THINNING = 2  # a stream of random numbers

_HELD_OUT_CUBES = 12  # simulated, of each validation person
_TUMOURS = 0.35  # the share of those and of the training cubes that have one


class _Labelled(NamedTuple):
    samples: Samples
    tables: list[Tensor]
    target: Tensor
    centres: np.ndarray
    chances: np.ndarray  # cumulative, of being drawn


def _turned(patches: Tensor, rotation: Tensor) -> Tensor:
    return rotate_volume(patches.movedim(0, 3), rotation).movedim(3, 0)


class Patches(Examples):
    """Batches of (samples, targets), cut from scans on the network's grid.

    The target of each scan is labels (X, Y, Z) or directions (X, Y, Z, 3), and zero where unknown.
    """

    def __init__(
        self, scans: Iterable[tuple[Scan, Tensor]], model: Any, recipe: Recipe, split: Split
    ) -> None:
        self.model, self.recipe, self.split = model, recipe, split
        self.side, self.count = recipe.training.crop or 1, recipe.training.windows
        self.subjects = [self._prepare(*pair) for pair in scans]
        self.turns = cube_group(dtype=model.like.dtype, device="cpu")
        sizes, each = [len(s.centres) for s in self.subjects], self.count * self.side**3
        if split == "train":
            self.seed = recipe.training.seed
            self.length = recipe.training.examples or math.ceil(sum(sizes) / each)
        else:
            self.seed, wanted = recipe.data.seed, sum(min(n, _HELD_OUT_VOXELS) for n in sizes)
            self.length = max(_HELD_OUT * len(sizes), wanted // each)

    def _prepare(self, scan: Scan, target: Tensor) -> _Labelled:
        labels = (target if target.ndim == 3 else target.any(-1).byte()).numpy()
        if self.split == "train":
            random = np.random.default_rng([self.recipe.data.seed, _THINNING])
            for label, most in enumerate(self.recipe.data.voxels or (), 1):
                labels[tuple(random.permutation(np.argwhere(labels == label))[most:].T)] = 0
        if not labels.any():
            raise InputError(f"{scan.name}: too few voxels of its brain are labelled")
        parts = [target, *vars(self.model.features(scan)).values()]
        self.nbytes += sum(x.nbytes for x in parts)
        # Patches are cut where their subject lies, and they overlap, so they are dear to send.
        device = self.model.like.device if self.nbytes <= ON_DEVICE else "cpu"
        target, *samples = (x.to(device) for x in parts)
        tables = [table.cpu() for table in self.model.tables(scan)]
        classes = labels[labels > 0]
        power = {False: 0.0, True: -0.5, "equal": -1.0}[self.recipe.training.balance]
        odds = np.bincount(classes)[classes] ** power
        chances = odds.cumsum() / odds.sum()
        return _Labelled(Samples(*samples), tables, target, np.argwhere(labels), chances)

    def _cut(self, subject: _Labelled, corners: Tensor, turn: Tensor | None) -> Example:
        """Return patches and their targets. A `turn` of the cube takes the table with it."""
        samples, margin = subject.samples, self.model.margin
        corners = corners.to(samples.index.device)
        if turn is not None:
            matrix = self.model.reading([table @ turn.T for table in subject.tables])
            samples = replace(samples, matrix=matrix.to(samples.matrix))
        patches = samples.windows(corners - margin, [self.side + 2 * margin] * 3)
        targets = boxes(subject.target, corners, [self.side] * 3)
        if turn is None:
            return patches, targets
        if targets.is_floating_point():  # directions turn, and labels do not
            targets = targets @ turn.T.to(targets)
        return _turned(patches, turn), _turned(targets, turn)

    def draw(self, number: int) -> Example:
        random, parts = np.random.default_rng([self.seed, STREAMS[self.split], number]), []
        turning = self.recipe.data.turned and self.split == "train"
        shares = random.multinomial(self.count, [1 / len(self.subjects)] * len(self.subjects))
        for subject, count in zip(self.subjects, shares, strict=True):
            if count:
                centres = subject.centres[subject.chances[:-1].searchsorted(random.random(count))]
                turn = self.turns[random.integers(24)] if turning else None
                parts.append(self._cut(subject, torch.from_numpy(centres - self.side // 2), turn))
        device = self.model.like.device
        return tuple(torch.cat([x.to(device) for x in kind]) for kind in zip(*parts, strict=True))


class SyntheticPatches(Examples):
    """One cube of (samples, structures) from each of the `people` in turn, as in SynthSeg."""

    bottleneck, ranges = "cpu", RANGES

    def __init__(self, people: list[int], model: Any, recipe: Recipe, split: Split) -> None:
        self.model = deepcopy(model).cpu()  # for its features, which have no weights
        self.people, self.side = people, recipe.training.crop or 40
        seed, self.length = recipe.data.seed, _HELD_OUT_CUBES * len(people)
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
