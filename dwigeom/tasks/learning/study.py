"""The task of learning a study's own target: classes, masks, maps, fODFs or axes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from dwigeom.datasets import Subject
from dwigeom.datasets.studies import OnDisk, check_rows
from dwigeom.datasets.targets import Values, read_target
from dwigeom.geometry import Grid, sample, unmask
from dwigeom.io import InputError
from dwigeom.io.gradients import axes_of
from dwigeom.models.grids import brain_positions, grid_about
from dwigeom.models.study import Inputs
from dwigeom.tasks.familiarity import Ranges, widen
from dwigeom.tasks.learning.survey import Facts, facts_of, options_for
from dwigeom.tasks.prediction import prepared
from dwigeom.training.examples import Split
from dwigeom.training.examples.crops import Crops
from dwigeom.training.task import Row, Task

_PIXELS = 160


class _Seen(NamedTuple):
    """A subject in the voxels that have a target, which are those of its mask that are `known`."""

    inputs: Inputs
    values: Tensor
    known: np.ndarray
    axes: Tensor  # takes the directions of the values to the network's
    facts: Ranges


def _require_same(found: Any, wanted: Any, whose: str) -> None:
    if odd := sorted({*found} ^ {*wanted}):
        raise InputError(f"its target differs from that of {whose} in {', '.join(odd[:9])}")


class StudyTask(Task):
    """Whatever a table gives as its scans' `target`."""

    def _target(self, subject: Subject) -> Values:
        options, wanted = self.model.options, self.model.kind.names
        target = read_target(subject, options["target"], options["unlabelled"])
        found = target.names
        if options["target"] == "classes":  # of which a scan may lack some
            found = *wanted, *(f"{x:.0f}" for x in np.unique(abs(target.values[target.known])))
        _require_same(found, wanted or found, "the network")
        return target

    def check(self, subject: Subject) -> None:
        self._target(subject)

    def checked(self) -> Self:
        """Read every row, and make the network again with the options that the study decides."""
        options, cohort, facts = self.model.options, self.cohort, dict[str, Facts]()

        def look(record: OnDisk) -> None:
            subject = record.load()
            found = facts_of(subject.scan, self._target(subject), options)
            if options["target"] != "classes" and (first := next(iter(facts), None)):
                _require_same(found.outputs, facts[first].outputs, first)
            facts[record.name] = found

        check_rows(tqdm(cohort.records.values(), "checking", disable=not self.progress), look)
        if not facts:
            raise InputError(f"{self.model.name} learns from a study's table; give one as --data")
        if not cohort.validation:  # then some cubes of each training scan stand in
            records: Any = dict(cohort.records)
            for name in cohort.train:
                records[f"{name}, held out"] = replace(records[name], held=True)
                records[name] = replace(records[name], held=False)
            self.cohort = replace(cohort, validation=tuple(records)[len(facts) :], records=records)
        if cohort.train and not all(options[key] for key in ("outputs", "bvals", "voxel_size")):
            found = options_for([facts[name] for name in cohort.train], [*facts.values()], options)
            self.recipe = self.recipe.changed(model=found)
            self.model = self.recipe.build(self.model.unet if self.model.input_model else None)
        return self

    def _seen(self, subject: Any) -> _Seen:
        scan, (values, known, _, affine) = subject.scan, self._target(subject)
        (volume, places, own), rotation, facts = prepared(self.model, scan, allow_doubtful=True)
        turn = (scan.affine @ np.linalg.inv(subject.target.affine))[:3, :3]
        axes = torch.from_numpy(rotation @ turn @ axes_of(self.model.kind.convention, affine))
        inputs = Inputs(volume, places[known], own[known])
        return _Seen(inputs, torch.from_numpy(values[known]), known, axes, facts)

    def examples(self, split: Split) -> Crops:
        ranges = Ranges()

        def subjects() -> Iterator[tuple[Inputs, Tensor]]:
            for name in tqdm(getattr(self.cohort, split), "preparing", disable=not self.progress):
                seen = self._seen(self.cohort[name])
                widen(ranges, seen.facts)
                yield seen.inputs, self.model.kind.encode(seen.values, seen.axes)

        crops = Crops(subjects(), self.recipe, split)
        crops.ranges = ranges
        return crops

    def scores(self, subject: Subject) -> Row:
        inputs, values, _, axes, _ = self._seen(subject)
        return self.model.kind.scores(self.model.predict(inputs, axes).to(values), values)

    def pictures(self, subject: Subject) -> dict[str, Tensor]:
        """Show the axial slice in which the network is most wrong."""
        (inputs, values, known, axes, _), kind = self._seen(subject), self.model.kind
        both, scan = (values, self.model.predict(inputs, axes).to(values)), subject.scan
        true, found = (kind.colours(kind.encode(x, axes).float()) for x in both)
        points = brain_positions(scan)
        errors, heights = np.histogram(points[known, 2], 40, weights=(true - found).norm(dim=1))
        centre = *points.mean(0)[:2], heights[errors.argmax() :][:2].mean()
        plane = grid_about(centre, (_PIXELS, _PIXELS, 1), 1.1 * max(np.ptp(points, 0)) / _PIXELS)
        pixels = plane.points()[:, :, 0].transpose(0, 1)
        return {
            name: sample(unmask(unmask(x, known), scan.brain), Grid.of(scan), pixels, nearest=True)
            for name, x in {"Target": true, "Prediction": found}.items()
        }
