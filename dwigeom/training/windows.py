"""The examples of a network with a local view: windows around labelled voxels."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dwigeom.datasets import Cohort, Subject
from dwigeom.datasets.cohort import rescanned
from dwigeom.geometry import Grid, cube_group, random_rotations, rigid_motion, rotate_volume, sample
from dwigeom.io import InputError, Scan
from dwigeom.models import SegmentationNetwork
from dwigeom.models.local import LocalNetwork, Samples, boxes, describe, network_scan
from dwigeom.signal.mask import masked
from dwigeom.training.feeding import Limit
from dwigeom.training.recipe import Recipe

_HELD_OUT = 8  # examples for each validation subject, at least
_HELD_OUT_VOXELS = 10_000  # and enough of them for so many voxels
ON_DEVICE = 2**32  # bytes of subjects that stay on a GPU; any more stay in main memory
_TRAINING, _VALIDATION, _THINNING = range(3)  # independent streams of random numbers


@dataclass(frozen=True, eq=False)
class _Labelled:
    samples: Samples
    tables: list[Tensor]
    answers: Tensor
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


def _fibres_on(subject: Subject, grid: Grid) -> Tensor:
    """Give each voxel of `grid` the nearest main direction: a mean would mix their signs."""
    main = torch.tensor(subject.orientations["main"])
    own = Grid(main.shape, subject.scan.affine)
    return sample(main, own, grid.points(dtype=main.dtype), nearest=True)


def with_answers(model: LocalNetwork, subject: Subject) -> tuple[Scan, Tensor]:
    """Return the scan that a network sees, and the labels or directions that it should give."""
    scan = network_scan(model, masked(subject.scan)[0], next(model.parameters()).device)
    grid, brain = Grid.of(scan), torch.tensor(scan.brain)
    if isinstance(model, SegmentationNetwork):
        return scan, _labels_on(subject, len(model.classes), grid) * brain
    return scan, _fibres_on(subject, grid) * brain[..., None]


def _turned(windows: Tensor, rotation: Tensor) -> Tensor:
    return rotate_volume(windows.movedim(0, 3), rotation).movedim(3, 0)


class Windows:
    """Batches of (samples, answers). As with `Pairs`, example n depends on the seed and n alone."""

    limit: Limit = "device"

    def __init__(self, cohort: Cohort, model: LocalNetwork, recipe: Recipe, progress: bool) -> None:
        self.device, self.bytes = next(model.parameters()).device, 0  # of the subjects so far
        self.model, self.recipe, self.ranges = model, recipe, dict[str, list[float]]()
        self.side, self.count = recipe.training.crop or 1, recipe.training.windows
        scans = range(recipe.data.scans or len(cohort.train))
        bar = tqdm(scans, "preparing", disable=not progress, unit="scan")
        self.training = [self._prepare(self._training_scan(cohort, n), True) for n in bar]
        self.held = [self._prepare(cohort[name], False) for name in cohort.validation]
        labelled, each = sum(len(s.centres) for s in self.training), self.count * self.side**3
        self.epoch = recipe.training.examples or math.ceil(labelled / each)
        wanted = sum(min(len(s.centres), _HELD_OUT_VOXELS) for s in self.held)
        self.held_out = max(_HELD_OUT * len(self.held), wanted // each)
        self.turns = cube_group(dtype=self.held[0].samples.values.dtype, device="cpu")

    def _training_scan(self, cohort: Cohort, number: int) -> Subject:
        data, name = self.recipe.data, cohort.train[number % len(cohort.train)]
        if not (data.scans or data.turned):
            return cohort[name]
        rotation = random_rotations(number + 1, seed=data.seed, dtype=torch.float64)[-1]
        motion = rigid_motion(rotation).numpy(force=True) if data.turned else np.eye(4)
        return rescanned(cohort, name, motion, number + 1)

    def _prepare(self, subject: Subject, training: bool) -> _Labelled:
        subject = replace(subject, scan=masked(subject.scan)[0])
        scan, answers = with_answers(self.model, subject)
        labels = (answers if answers.ndim == 3 else answers.any(-1).byte()).numpy()
        if training:
            self._thin(labels)
            for fact, values in describe(self.model, subject.scan).items():
                values += self.ranges.get(fact, [])
                self.ranges[fact] = [min(values), max(values)]
        if not labels.any():
            raise InputError(f"{scan.name}: too few voxels of its brain are labelled")
        samples = self.model.features(scan)
        self.bytes += sum(x.nbytes for x in (answers, *vars(samples).values()))
        # Windows are cut where their subject lies, and they overlap, so they are dear to send.
        device = self.device if self.bytes <= ON_DEVICE else "cpu"
        samples = replace(samples, **{k: v.to(device) for k, v in vars(samples).items()})
        answers = answers.to(device)
        tables = [table.cpu() for table in self.model.tables(scan)]
        classes = labels[labels > 0]
        power = {False: 0.0, True: -0.5, "equal": -1.0}[self.recipe.training.balance]
        odds = np.bincount(classes)[classes] ** power
        return _Labelled(samples, tables, answers, np.argwhere(labels), odds.cumsum() / odds.sum())

    def _thin(self, labels: np.ndarray) -> None:
        random = np.random.default_rng([self.recipe.data.seed, _THINNING])
        for label, most in enumerate(self.recipe.data.voxels or (), 1):
            labels[tuple(random.permutation(np.argwhere(labels == label))[most:].T)] = 0

    def _cut(self, subject: _Labelled, corners: Tensor, turn: Tensor | None) -> tuple[Tensor, ...]:
        """Return windows and their answers. A `turn` of the cube takes the table with it."""
        samples, reach = subject.samples, self.model.reach
        corners = corners.to(samples.rows.device)
        if turn is not None:
            matrix = self.model.reading([table @ turn.T for table in subject.tables])
            samples = replace(samples, matrix=matrix.to(samples.matrix))
        windows = samples.windows(corners - reach, [self.side + 2 * reach] * 3)
        answers = boxes(subject.answers, corners, [self.side] * 3)
        if turn is None:
            return windows, answers
        if answers.is_floating_point():  # directions turn, and labels do not
            answers = answers @ turn.T.to(answers)
        return _turned(windows, turn), _turned(answers, turn)

    def _draw(self, subjects: list[_Labelled], *seed: int) -> tuple[Tensor, ...]:
        random, parts = np.random.default_rng(seed), []
        turning = self.recipe.data.turned and subjects is self.training
        shares = random.multinomial(self.count, [1 / len(subjects)] * len(subjects))
        for subject, count in zip(subjects, shares, strict=True):
            if count:
                centres = subject.centres[subject.chances[:-1].searchsorted(random.random(count))]
                turn = self.turns[random.integers(24)] if turning else None
                parts.append(self._cut(subject, torch.from_numpy(centres - self.side // 2), turn))
        kinds = zip(*parts, strict=True)
        return tuple(torch.cat([x.to(self.device) for x in kind]) for kind in kinds)

    def train(self, index: int) -> tuple[Tensor, ...]:
        return self._draw(self.training, self.recipe.training.seed, _TRAINING, index)

    def validation(self, index: int) -> tuple[Tensor, ...]:
        return self._draw(self.held, self.recipe.data.seed, _VALIDATION, index)
