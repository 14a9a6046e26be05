"""The examples of a network that learns from label maps: a new scan, simulated, every time."""

from copy import deepcopy

import numpy as np
import torch
from nibabel.affines import apply_affine
from torch import Tensor

from dwigeom.datasets import Cohort, person
from dwigeom.datasets.simulation.cohorts import person_index
from dwigeom.datasets.simulation.head import head
from dwigeom.datasets.simulation.scanner import RANGES, random_scan
from dwigeom.models.grids import grid_about
from dwigeom.models.segmentation.unet import TEMPLATE_GRID, StructureNetwork
from dwigeom.signal.downsampling import six_directions
from dwigeom.training.feeding import Limit
from dwigeom.training.recipe import Recipe

_HELD_OUT = 12  # windows of each validation person
_TUMOURS = 0.35  # the share of the windows that have one
_TRAINING, _VALIDATION = range(2)  # independent streams of random numbers


class Fresh:
    """Windows of (samples, labels). As with `Pairs`, example n depends on the seed and n alone."""

    ranges = RANGES
    limit: Limit = "cpu"

    def __init__(self, cohort: Cohort, model: StructureNetwork, recipe: Recipe) -> None:
        self.model = deepcopy(model).cpu()  # for its features, which have no weights
        self.recipe, self.side = recipe, recipe.training.crop or 40
        self.training = [person_index(name) for name in cohort.train]
        self.held = [person_index(name) for name in cohort.validation]
        self.epoch = recipe.training.examples or len(self.training)
        self.held_out = _HELD_OUT * len(self.held)

    def average(self) -> Tensor:
        """Return the training people's mean scan, for the network's `template`."""
        bvals, bvecs = six_directions(1000)
        scans = [
            person(index, bvals=bvals, bvecs=bvecs, grid=TEMPLATE_GRID, snr=np.inf).scan
            for index in self.training
        ]
        return torch.tensor(np.mean([scan.data for scan in scans], 0))

    def _draw(self, people: list[int], seed: int, stream: int, index: int) -> tuple[Tensor, ...]:
        size = self.model.voxel_size
        anatomy = head(people[index % len(people)])
        example = random_scan(anatomy, (seed, stream, index), self.side * size, _TUMOURS)
        scan = example.scan
        middle = apply_affine(scan.affine, (np.array(scan.data.shape[:3]) - 1) / 2)
        grid = grid_about(middle, (self.side,) * 3, size)
        samples = self.model.features(self.model.resampled(scan, grid))
        return samples[None], example.structures(grid)[None].byte() + 1

    def train(self, index: int) -> tuple[Tensor, ...]:
        return self._draw(self.training, self.recipe.training.seed, _TRAINING, index)

    def validation(self, index: int) -> tuple[Tensor, ...]:
        return self._draw(self.held, self.recipe.data.seed, _VALIDATION, index)
