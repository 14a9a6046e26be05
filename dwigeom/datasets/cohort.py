"""A named set of subjects, split for training."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dwigeom.datasets.subject import Subject, moved
from dwigeom.io import InputError


@dataclass(frozen=True, eq=False)
class Cohort:
    """Subjects by name. `cohort[name]` makes or reads one, and keeps none in memory.

    Attributes:
        source: what the data is, in words, for captions and for saved weights.
        reference: the subject that all others are registered to. It is in no split.
        train: names to learn from.
        validation: names that choose among the weights of one run.
        test: names that only `evaluate` sees.
    """

    source: str
    reference: str
    train: tuple[str, ...]
    validation: tuple[str, ...]
    test: tuple[str, ...]
    _load: Callable[[str], Subject] = field(repr=False)
    _stamp: Callable[[str], str] = field(repr=False)  # changes whenever that subject does
    _digest: str = field(default="", repr=False)  # tells folders apart by their files' sizes
    _rescan: Callable[[str, np.ndarray, int], Subject] | None = field(default=None, repr=False)
    _repeats: dict[str, str] = field(default_factory=dict, repr=False)  # the same brain, again
    _contents: str = field(default="", repr=False)  # and by all that their files hold

    def __getitem__(self, name: str) -> Subject:
        if name not in (self.reference, *self.train, *self.validation, *self.test):
            raise KeyError(name)
        return self._load(name)


def rescanned(cohort: Cohort, name: str, motion: np.ndarray, seed: int) -> Subject:
    """Return another scan of a subject, whose head and table have made a rigid `motion` (4, 4).

    One of the twenty people is simulated afresh on voxels along the world axes, with the contrast
    and noise of `seed`. Any other keeps its values on a moved grid, which a network interpolates.
    """
    if cohort._rescan:
        return cohort._rescan(name, motion, seed)
    return moved(cohort[name], motion)


def changed(cohort: Cohort, change: Callable[[Subject, int], Subject]) -> Cohort:
    """Pass each subject through `change`, with the seed of its scan, which is 0 for the first."""
    return replace(
        cohort,
        _load=lambda name: change(cohort[name], 0),
        _rescan=lambda name, motion, seed: change(rescanned(cohort, name, motion, seed), seed),
    )


def split(
    source: str,
    names: Sequence[str],
    train: int | None,
    validation: int,
    test: int,
    load: Callable[[str], Subject],
    stamp: Callable[[str], str],
) -> Cohort:
    """Deal out `names` in order: the reference, then test, validation and training subjects.

    Training comes last, so that more of it never changes what is tested. None takes all the rest.
    """
    if min(train or 0, validation, test) < 0:
        raise InputError("a split cannot have a negative number of subjects")
    first = 1 + test + validation
    if len(names) < first + (train or 0):
        raise InputError(
            f"has {len(names)} subjects, too few for a reference, {train or 0} to train "
            f"on, {validation} to validate and {test} to test"
        )
    rest = tuple(names[first:][:train])
    return Cohort(
        source,
        names[0],
        rest,
        tuple(names[1 + test : first]),
        tuple(names[1 : 1 + test]),
        load,
        stamp,
    )
