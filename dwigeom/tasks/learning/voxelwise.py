"""The tasks with a target in each voxel: segmentation, and the regression of fibre directions."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dwigeom.datasets import Subject, person
from dwigeom.datasets.fibres import fibre_task
from dwigeom.datasets.simulation import cohorts, people
from dwigeom.geometry import Grid, random_rotations, rigid_motion, sample
from dwigeom.io import InputError, Scan
from dwigeom.models.segmentation.unet import TEMPLATE_GRID
from dwigeom.models.voxelwise import describe
from dwigeom.signal.downsampling import six_directions
from dwigeom.signal.mask import masked
from dwigeom.tasks.familiarity import Ranges, widen
from dwigeom.tasks.scores import mean_angle, score_segmentation
from dwigeom.tasks.segmentation import segment
from dwigeom.training.examples import Examples, Split
from dwigeom.training.examples.patches import Patches, SyntheticPatches
from dwigeom.training.recipe import Recipe
from dwigeom.training.sources import Source, open_source
from dwigeom.training.task import Row, Task

_SNR = (8, 40)  # the range of the people's scans of six directions


class VoxelwiseTask(Task):
    """Learning from patches around the voxels whose `target` is known."""

    @staticmethod
    @abstractmethod
    def target(model: Any, subject: Subject, grid: Grid) -> Tensor:
        """Return what the network should give on its `grid`, and zero where that is unknown."""

    @classmethod
    def with_target(cls, model: Any, subject: Subject) -> tuple[Scan, Tensor]:
        """Return the scan that a network sees, and the target within its mask."""
        scan = masked(subject.scan)[0]
        scan = model.resampled(scan, model.grid(scan))
        target = cls.target(model, subject, Grid.of(scan))
        target[torch.tensor(~scan.brain)] = 0
        return scan, target

    @property
    def training_scans(self) -> int:
        return self.recipe.data.scans or len(self.cohort.train)

    def resolve_recipe(self, begun: Recipe | None) -> Recipe:
        training = self.recipe.training
        if training.choose_by != "loss" or training.label_weight or training.jacobian_weight:
            raise InputError("choose_by, label_weight and jacobian_weight are for registration")
        return self.recipe

    def _training_subjects(self, ranges: Ranges) -> Iterator[Subject]:
        """The subjects take turns. `ranges` grows to hold the facts of each one's scan."""
        data, names = self.recipe.data, self.cohort.train
        for n in tqdm(range(self.training_scans), "preparing", disable=not self.progress):
            if data.scans or data.turned:
                rotation = random_rotations(n + 1, seed=data.seed, dtype=torch.float64)[-1]
                motion = rigid_motion(rotation).numpy(force=True) if data.turned else np.eye(4)
                subject = self.cohort.rescan(names[n % len(names)], motion, n + 1)
            else:
                subject = self.cohort[names[n]]
            subject = replace(subject, scan=masked(subject.scan)[0])
            widen(ranges, describe(self.model, subject.scan))
            yield subject

    def examples(self, split: Split) -> Examples:
        ranges = Ranges()
        held_out = map(self.cohort.__getitem__, self.cohort.validation)
        subjects = self._training_subjects(ranges) if split == "train" else held_out
        scans = (self.with_target(self.model, subject) for subject in subjects)
        patches = Patches(scans, self.model, self.recipe, split)
        patches.ranges = ranges
        return patches


def _tissue_of(subject: Subject) -> np.ndarray:
    if subject.tissue is None:
        raise InputError(
            f"{subject.scan.name}: has no tissue labels in FreeSurfer's numbering; "
            "for labels of your own, use my-classes"
        )
    return subject.tissue


class SegmentationTask(VoxelwiseTask):
    """A class for each voxel."""

    def check(self, subject: Subject) -> None:
        _tissue_of(subject)

    @staticmethod
    def target(model: Any, subject: Subject, grid: Grid) -> Tensor:
        """Give each voxel the class that fills most of it, if enough of it is labelled."""
        tissue, scan, classes = _tissue_of(subject), subject.scan, len(model.classes)
        if tissue.max() > classes:
            raise InputError(
                f"{scan.name}: has the label {tissue.max()}, but only {classes} classes"
            )
        best, labels = torch.full(grid.shape, 0.3), torch.zeros(grid.shape, dtype=torch.uint8)
        points = grid.points_like(best)
        for label in np.unique(tissue[tissue > 0]):
            share = sample(best.new_tensor(tissue == label), Grid.of(scan), points)
            labels[share > best], best = int(label), best.maximum(share)
        return labels

    def scores(self, subject: Subject) -> Row:
        """Score the mask's voxels that have a true label. One called background is wrong."""
        device = self.model.like.device
        result = segment(subject.scan, model=self.model, allow_doubtful=True, device=device)
        truth = _tissue_of(subject) * result.scan.brain
        row: Row = {"accuracy": float((result.labels == truth)[truth > 0].mean())}
        for name, scores in score_segmentation(result.probabilities, truth, result.classes).items():
            row |= {f"{score} {name}": value for score, value in scores.items()}
        return row


class StructuresTask(SegmentationTask):
    """FreeSurfer's structures, learnt from the people's label maps through a random scanner."""

    @classmethod
    def open(cls, model: Any, recipe: Recipe, data: Source) -> Self:
        # A drawn brain has none of those structures, so it cannot stand in.
        return cls(model, recipe, open_source(recipe.data, model, data, fallback=False))

    def examples(self, split: Split) -> Examples:
        """The training examples also give the network its `template`: their people's mean scan."""
        records = [self.cohort.records[name] for name in getattr(self.cohort, split)]
        if not (indices := [x.index for x in records if isinstance(x, cohorts.Person)]):
            raise InputError(
                f'{self.model.name} learns from label maps, so data.source must be "people"; '
                f"to learn from scans of your own, use my-classes --from {self.model.name}"
            )
        if split == "train":
            bvals, bvecs = six_directions(1000)
            clean = partial(person, bvals=bvals, bvecs=bvecs, grid=TEMPLATE_GRID, snr=np.inf)
            mean = np.mean([clean(index).scan.data for index in indices], 0)
            self.model.template.copy_(torch.tensor(mean))
        return SyntheticPatches(indices, self.model, self.recipe, split)


def _six_directions(b: float, data_seed: int, subject: Subject, seed: int) -> Subject:
    """The people give their answer without noise, and then each scan draws its own level."""
    random = np.random.default_rng([data_seed, seed, *subject.scan.name.encode()])
    snr = np.exp(random.uniform(*np.log(_SNR))) if subject.source == people.SOURCE else np.inf
    return fibre_task(subject, b, snr, int(random.integers(2**31)))


class FibreRegression(VoxelwiseTask):
    """The main fibre's direction from six directions of a scan, whose others give the answer."""

    @classmethod
    def open(cls, model: Any, recipe: Recipe, data: Source) -> Self:
        cohort = open_source(recipe.data, model, data, snr=np.inf)
        transform = partial(_six_directions, model.bvals[0], recipe.data.seed)
        return cls(model, recipe, replace(cohort, _transform=transform))

    @staticmethod
    def target(model: Any, subject: Subject, grid: Grid) -> Tensor:
        """Give each voxel the nearest main direction: a mean would mix their signs."""
        main = torch.tensor(subject.orientations["main"])
        return sample(main, Grid.of(subject.scan), grid.points_like(main), nearest=True)

    def scores(self, subject: Subject) -> Row:
        scan, truth = self.with_target(self.model, subject)
        truth = truth.to(self.model.like)
        found = self.model.predict(self.model.features(scan), truth.any(-1))
        return {"angle": mean_angle(found, truth)}
