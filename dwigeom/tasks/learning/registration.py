"""The task of registration: pairs of scans, one loss for all networks, and the papers' table."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dwigeom.anatomy import DEEP
from dwigeom.geometry import Grid, polar_rotation, sample, transform_points
from dwigeom.io.errors import InputError, warn
from dwigeom.signal import smooth
from dwigeom.tasks.learning.comparison import Comparison
from dwigeom.training.examples import Split
from dwigeom.training.examples.pairs import Pairs, Prepared
from dwigeom.training.recipe import Recipe
from dwigeom.training.task import Row, Task
from dwigeom.warp import Deformation
from dwigeom.warp.lifted import carry_of, tract_alignment


def _label_mismatch(moving: Tensor, fixed: Tensor, grid: Grid, flow: Deformation) -> Tensor:
    """Return the mean squared difference of the deep structures' masks, slightly blurred."""
    left, right = moving.new_tensor(DEEP).view(-1, 2).T
    ours, theirs = (
        smooth(((x == left) | (x == right)).to(flow.positions), grid, 0.7 * grid.spacing[0])
        for x in (moving[..., None], fixed[..., None])
    )
    wanted = sample(theirs, grid, flow.grid.points_like(ours), nearest=True)
    return (sample(ours, grid, flow.positions, outside="border") - wanted).square().sum(-1).mean()


@dataclass(eq=False)
class RegistrationTask(Task):
    """Registering each subject to the reference, or to another."""

    _maps: dict[str, dict[str, Tensor]] = field(default_factory=dict, init=False)

    @cached_property
    def prepared(self) -> Prepared:
        return Prepared(self.cohort, self.model, self.recipe.data.shape)

    def examples(self, split: Split) -> Pairs:
        return Pairs(self.prepared, self.recipe, split)

    def resolve_recipe(self, begun: Recipe | None) -> Recipe:
        recipe, cohort = self.recipe, self.cohort
        if (recipe.training.crop or 8) < 8:
            raise InputError(f"training.crop must be at least 8, not {recipe.training.crop}")
        wants_retests = recipe.training.label_weight or recipe.data.repeats
        if wants_retests and not cohort.records[cohort.train[0]].retest:
            warn("label_weight and repeats do nothing but for the people in random scanners")
        if begun and recipe.training.choose_by != "loss":  # a run keeps the score in its log
            return recipe.changed(training={"choose_by": begun.training.choose_by})
        judged = (cohort.reference, *cohort.validation) * (recipe.training.choose_by != "loss")
        if bare := next((name for name in judged if not cohort[name].orientations), None):
            warn(f"{bare}: has no orientation maps, so the loss will choose the weights")
            return recipe.changed(training={"choose_by": "loss"})
        return recipe

    def cache_files(self) -> dict[str, list[Path]]:
        """A rehearsal reads few of the training subjects."""
        training, pairs, names = self.recipe.training, self.examples("train"), self.cohort.train
        if training.max_steps and (count := training.max_steps * training.batch) < len(pairs):
            drawn = {name for number in range(count) for name in pairs.pair(number)}
            names = tuple(name for name in names if name in drawn)
        files, reference = self.prepared.files, self.cohort.reference
        return {name: files(name) + files(reference) for name in (*self.cohort.validation, *names)}

    def cache(self, name: str) -> None:
        self.prepared.arrays(self.cohort.reference)
        self.prepared.arrays(name)

    def loss(self, *example: Tensor) -> Tensor:
        """Return the network's own loss, and two terms that no paper has.

        They are `jacobian_weight`·mean (log det J)², and `label_weight` times the mismatch of the
        deep structures. An example that has those structures has noiseless features too, and the
        network's loss then compares these, though the network sees the noisy ones.
        """
        model, training, (moving, fixed, *known) = self.model, self.recipe.training, example
        if not (known or training.jacobian_weight):
            return model.loss(moving, fixed)
        loss, flow = model.cost(model.velocity(moving, fixed), *known[:2] or (moving, fixed))
        if weight := training.jacobian_weight:
            loss = loss + weight * flow.determinant().clamp_min(1e-3).log().square().mean()
        if known and (weight := training.label_weight):
            loss = loss + weight * _label_mismatch(known[2], known[3], model.grid_of(fixed), flow)
        return loss

    def _orientations(self, name: str, grid: Grid) -> dict[str, Tensor]:
        """Return a subject's maps, affinely aligned on the network's grid, as sparse tensors."""
        if name not in self._maps:
            subject = self.cohort[name]
            pull = torch.tensor(self.prepared.read(name, "matrix")[0]).float()
            points, own = transform_points(pull, grid.points_like(pull)), Grid.of(subject.scan)
            turn = polar_rotation(pull[:3, :3], steps=20)
            self._maps[name] = {
                tract: (sample(pull.new_tensor(axes), own, points, nearest=True) @ turn).to_sparse(
                    3
                )
                for tract, axes in subject.orientations.items()
            }
        return self._maps[name]

    def validation_loss(self, number: int, *example: Tensor) -> Tensor:
        """As Cortés et al. do, this may be one less the `alignment` of the tracts."""
        if self.recipe.training.choose_by == "loss":
            return self.loss(*example)
        name, reference, fixed = self.cohort.validation[number], self.cohort.reference, example[1]
        grid = Grid(fixed.shape, self.prepared.read(reference, "affine")[0])
        ours, theirs = self._orientations(name, grid), self._orientations(reference, grid)
        if not (tracts := [tract for tract in theirs if tract in ours]):
            raise InputError(
                f"{name}: has none of the reference's orientation maps; run TractSeg on it, "
                'or set training.choose_by to "loss"'
            )
        maps = ((ours[t].to(fixed).to_dense(), theirs[t].to(fixed).to_dense()) for t in tracts)
        carry = carry_of(self.model.flows(*example[:2], grid)[0])
        return 1 - tract_alignment(maps, grid, grid, carry)[0]

    def table(
        self, names: Iterable[str], baselines: bool, peers: bool, **options: Any
    ) -> Iterator[Row]:
        comparison = Comparison(self.cohort, self.model.like.device, options.get("scans"))
        methods = comparison.ours(self.model, baselines)
        if peers:
            methods |= comparison.mrtrix()
        for method, folder in options.get("deformations", {}).items():
            if method in methods:
                raise InputError(f"{folder}: give it another name, as {method} is in the table")
            methods[method] = comparison.saved(method, folder, self.cohort.test)
        for name in names:
            yield from comparison.rows(name, methods)
