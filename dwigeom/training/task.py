"""All that the engine knows of what is being learnt."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset

from dwigeom.datasets import Cohort, Subject
from dwigeom.datasets.studies import TABLE, OnDisk, check_rows
from dwigeom.datasets.subject import moved
from dwigeom.geometry import cube_group, rigid_motion
from dwigeom.io import InputError
from dwigeom.io.images import open_image
from dwigeom.io.reading import image_files, read_table
from dwigeom.training.examples import Split
from dwigeom.training.recipe import Recipe
from dwigeom.training.sources import Source, open_source

Row = dict[str, Any]
_LARGE = 2**28  # bytes


@dataclass(eq=False)
class Task(ABC):
    """How subjects become examples, what the loss is, and how a result is scored.

    For a task of your own, define `examples` and `scores`, and set a `Network`'s `task` to the
    class. `tasks.open_task` makes one.

    Attributes:
        model: the network. Its device is the task's.
        recipe: the settings.
        cohort: the subjects.
        progress: whether to show progress bars.
        start: what the weights will record of the trained network that they started from.
    """

    model: Any
    recipe: Recipe
    cohort: Cohort
    progress: bool = False
    start: Row | None = None

    @classmethod
    def open(cls, model: Any, recipe: Recipe, data: Source) -> Self:
        """Find the subjects, for training or for scoring.

        Args:
            model: the network.
            recipe: the settings.
            data: a cohort, a table or a folder to use in place of the recipe's source, or None.

        Returns:
            The task.
        """
        return cls(model, recipe, open_source(recipe.data, model, data))

    def checked(self) -> Self:
        """Read the rows of a table before training, and refuse with the faults of all of them.

        Returns:
            The task that is to be trained; by default the same.
        """

        def look(record: OnDisk) -> None:
            if record.name not in used:
                return
            image_files(record.files.labels, record.files.lesions, *record.files.bundles.values())
            # A larger scan takes too long to read twice, and is refused when it is prepared.
            if (image := open_image(record.files.dwi)).stored_bytes < _LARGE:
                self.check(self.cohort[record.name])
            else:
                read_table(image, **record.reading)

        if (cohort := self.cohort).source == TABLE:
            used = {cohort.reference, *cohort.train, *cohort.validation, *cohort.test}
            check_rows(cohort.records.values(), look)
        return self

    def check(self, subject: Subject) -> None:  # noqa: B027
        """Raise `InputError` if a row of a table lacks what the task needs.

        Args:
            subject: as it was read.
        """

    def resolve_recipe(self, begun: Recipe | None) -> Recipe:
        """Fit the recipe to the cohort before training, and warn of any setting that cannot hold.

        Args:
            begun: that of the run which is to go on, if there is one.

        Returns:
            The recipe that the run will have; by default the same.
        """
        return self.recipe

    @abstractmethod
    def examples(self, split: Split) -> Dataset:
        """Turn subjects into examples.

        Args:
            split: "train" or "validation".

        Returns:
            A dataset with a length. Each item is a tuple of tensors, the arguments of `loss`.
        """

    def loss(self, *example: Tensor) -> Tensor:
        """Run the network on one example.

        Args:
            example: an item of `examples`, on the network's device.

        Returns:
            A scalar to lower; by default the network's own `loss`.
        """
        return self.model.loss(*example)

    def validation_loss(self, number: int, *example: Tensor) -> Tensor:
        """Judge one validation example, to choose among the weights of a run.

        Args:
            number: its place among them.
            example: as for `loss`.

        Returns:
            A scalar for which lower is better; by default `loss`.
        """
        return self.loss(*example)

    def scores(self, subject: Subject) -> Row:
        """Run the network on a test subject, from their raw scan.

        Args:
            subject: with the annotations to score against. The network may be on a GPU, so move
                its input with `.to(self.model.like)`.

        Returns:
            Each figure by its name.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `scores` to be evaluated")

    def pictures(self, subject: Subject) -> dict[str, Tensor]:
        """Draw a validation subject for the run's page.

        Args:
            subject: the one with the best score, or the worst.

        Returns:
            Axial slices (rows, columns, 3) from 0 to 1, by caption. By default there are none.
        """
        return {}

    def table(
        self, names: Iterable[str], baselines: bool, peers: bool, **options: Any
    ) -> Iterator[Row]:
        """Make the table of `evaluate`.

        Args:
            names: the test subjects.
            baselines: also score each under a rotation of the cube, as the method "turned".
            peers: also score other programs, where a task has any.
            options: any other arguments that `evaluate` was given.

        Yields:
            The `subject`, the `method`, its `scores`, and the `seconds` that they took.
        """
        if options:
            raise InputError(f"{self.model.name} has no {' or '.join(options)} to score")
        turns = np.random.default_rng(0).permutation(rigid_motion(cube_group()[1:]).numpy())
        for number, name in enumerate(names):
            poses = {self.model.name: (subject := self.cohort[name])}
            if baselines:
                poses["turned"] = moved(subject, turns[number % len(turns)])
            for method, posed in poses.items():
                start, row = time.perf_counter(), {"subject": name, "method": method}
                yield row | self.scores(posed) | {"seconds": time.perf_counter() - start}

    @property
    def training_scans(self) -> int:
        """How many scans the training examples come from."""
        return len(self.cohort.train)

    def cache_files(self) -> dict[str, list[Path]]:
        """List what is to be prepared on disk before training.

        Returns:
            For each subject's name, the files that `cache` makes. By default there are none.
        """
        return {}

    def cache(self, name: str) -> None:  # noqa: B027, as most tasks have no cache
        """Make whichever of a subject's `cache_files` are missing, perhaps in another process.

        Args:
            name: which subject.
        """
