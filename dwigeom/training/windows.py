"""The examples of a segmentation run: windows around labelled voxels."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dwigeom.datasets import Cohort, Subject
from dwigeom.geometry import Grid, sample
from dwigeom.io import InputError
from dwigeom.models import SegmentationNetwork
from dwigeom.models.segmentation.base import Samples, boxes, describe, network_scan
from dwigeom.signal.mask import masked
from dwigeom.training.recipe import Recipe

_HELD_OUT = 8  # examples for each validation subject, at least
_HELD_OUT_VOXELS = 10_000  # and enough of them for so many voxels
_TRAINING, _VALIDATION, _THINNING = range(3)  # independent streams of random numbers


@dataclass(frozen=True, eq=False)
class _Labelled:
    samples: Samples
    labels: Tensor
    centres: np.ndarray
    chances: np.ndarray  # cumulative, of being drawn


def _labels_on(subject: Subject, classes: int, grid: Grid) -> Tensor:
    """Give each voxel of `grid` the class that fills most of it, if enough of it is labelled."""
    name, tissue = subject.scan.name, subject.tissue
    if tissue is None:
        raise InputError(f"{name}: has no tissue labels to learn from")
    if tissue.max() > classes:
        raise InputError(f"{name}: has the label {tissue.max()}, but only {classes} classes")
    own, points = Grid(tissue.shape, subject.scan.affine), grid.points(dtype=torch.float32)
    best, labels = torch.full(grid.shape, 0.3), torch.zeros(grid.shape, dtype=torch.uint8)
    for label in np.unique(tissue[tissue > 0]):
        share = sample(torch.tensor(tissue == label, dtype=torch.float32), own, points)
        labels[share > best], best = int(label), best.maximum(share)
    return labels


class Windows:
    """Batches of (samples, labels). As with `Pairs`, example n depends on the seed and n alone."""

    def __init__(
        self, cohort: Cohort, model: SegmentationNetwork, recipe: Recipe, progress: bool
    ) -> None:
        self.model, self.recipe, self.ranges = model, recipe, dict[str, list[float]]()
        self.side, self.count = recipe.training.crop or 1, recipe.training.windows
        names = tqdm(cohort.train, "preparing", disable=not progress, unit="subject")
        self.training = self._prepare(cohort, names, True)
        self.held = self._prepare(cohort, cohort.validation, False)
        labelled, each = sum(len(s.centres) for s in self.training), self.count * self.side**3
        self.epoch = recipe.training.examples or math.ceil(labelled / each)
        wanted = sum(min(len(s.centres), _HELD_OUT_VOXELS) for s in self.held)
        self.held_out = max(_HELD_OUT * len(self.held), wanted // each)

    def _prepare(self, cohort: Cohort, names: Iterable[str], training: bool) -> list[_Labelled]:
        prepared, device = [], next(self.model.parameters()).device
        for name in names:
            subject = cohort[name]
            whole = masked(subject.scan)[0]
            scan = network_scan(self.model, whole, device)
            labels = _labels_on(
                subject, len(self.model.classes), Grid(scan.data.shape, scan.affine)
            )
            labels *= torch.tensor(np.array(scan.mask))
            if training:
                self._thin(labels.numpy())
                for fact, values in describe(self.model, whole).items():
                    values += self.ranges.get(fact, [])
                    self.ranges[fact] = [min(values), max(values)]
            if not labels.any():
                raise InputError(f"{scan.name}: too few voxels of its brain are labelled")
            samples = self.model.features(scan)
            samples = replace(samples, **{k: v.cpu() for k, v in vars(samples).items()})
            classes = labels[labels > 0].numpy()
            power = {False: 0.0, True: -0.5, "equal": -1.0}[self.recipe.training.balance]
            odds = np.bincount(classes)[classes] ** power
            chances = odds.cumsum() / odds.sum()
            prepared.append(_Labelled(samples, labels, np.argwhere(labels.numpy()), chances))
        return prepared

    def _thin(self, labels: np.ndarray) -> None:
        random = np.random.default_rng([self.recipe.data.seed, _THINNING])
        for label, most in enumerate(self.recipe.data.voxels or (), 1):
            labels[tuple(random.permutation(np.argwhere(labels == label))[most:].T)] = 0

    def _draw(self, subjects: list[_Labelled], *seed: int) -> tuple[Tensor, ...]:
        random, reach, parts = np.random.default_rng(seed), self.model.reach, []
        shares = random.multinomial(self.count, [1 / len(subjects)] * len(subjects))
        for subject, count in zip(subjects, shares, strict=True):
            if count:
                centres = subject.centres[subject.chances[:-1].searchsorted(random.random(count))]
                corners = torch.from_numpy(centres - self.side // 2)
                samples = subject.samples.windows(corners - reach, [self.side + 2 * reach] * 3)
                parts.append((samples, boxes(subject.labels, corners, [self.side] * 3)))
        return tuple(torch.cat(part) for part in zip(*parts, strict=True))

    def train(self, index: int) -> tuple[Tensor, ...]:
        return self._draw(self.training, self.recipe.training.seed, _TRAINING, index)

    def validation(self, index: int) -> tuple[Tensor, ...]:
        return self._draw(self.held, self.recipe.data.seed, _VALIDATION, index)
