"""A named set of subjects, split for training, and the one interface of all kinds of data."""

import hashlib
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from dwigeom.datasets.subject import Subject, moved
from dwigeom.io import InputError

Sizes = tuple[int, int, int]  # how many subjects train, validate and test


def digest(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:24]


def _unchanged(subject: Subject, _: int) -> Subject:
    return subject


class Record(ABC):
    """A subject that is yet to be read or simulated. For a new kind of data, define `load`.

    Attributes:
        retest: the name in its cohort of another scan of the same brain, if there is one.
        ties: hashes of its scan, its person and its group. They travel with the weights, so that
            `evaluate` can refuse a subject who shares one with those that were trained on.
    """

    retest: str | None = None
    ties: tuple[str, ...] = ()

    @abstractmethod
    def load(self) -> Subject:
        """Read or simulate the subject.

        Returns:
            The same scan and annotations on every call.
        """

    def fingerprint(self) -> str:
        """Tell this subject from any other, for the cache and for resuming a run.

        Returns:
            By default a hash of the scan and its labels. Override it if there is a quicker way.
        """
        subject, hashed = self.load(), hashlib.sha256()
        scan, labels = subject.scan, (subject.tissue, subject.lesions, subject.structures)
        for part in (scan.affine, scan.bvals, scan.bvecs, scan.mask, *labels, *scan.data.T):
            hashed.update(b"" if part is None else part.tobytes())
        return hashed.hexdigest()

    def rescan(self, motion: np.ndarray, seed: int) -> Subject:
        """Scan the subject again, for augmentation.

        Args:
            motion: a rigid motion (4, 4) of the head and the table.
            seed: decides the contrast and the noise of a simulated scan.

        Returns:
            By default the same values on a moved grid, which a network interpolates.
        """
        return moved(self.load(), motion)


@dataclass(frozen=True, eq=False)
class Cohort:
    """Subjects by name. `cohort[name]` makes or reads one, and keeps none in memory.

    It can be pickled, and so sent to the workers of a `DataLoader`.

    Attributes:
        source: what the data is, in words, for captions and for saved weights.
        reference: the subject that all others are registered to. It is in no split, and is ""
            if the task needs none.
        train: names to learn from.
        validation: names that choose among the weights of one run.
        test: names that only `evaluate` sees.
        records: the `Record` of each of those names.
        files: a hash that tells one folder of scans from another.
    """

    source: str
    reference: str
    train: tuple[str, ...]
    validation: tuple[str, ...]
    test: tuple[str, ...]
    records: Mapping[str, Record] = field(repr=False)
    files: str | None = field(default=None, repr=False)
    # What a task does to each subject. It takes the seed of the scan too: 0 for the first.
    _transform: Callable[[Subject, int], Subject] = field(default=_unchanged, repr=False)

    def __post_init__(self) -> None:
        names = Counter(filter(None, [self.reference, *self.train, *self.validation, *self.test]))
        if wrong := [name for name in names if names[name] > 1 or name not in self.records]:
            raise InputError(f"{wrong[0]}: is named twice in its cohort, or has no record")

    def __getitem__(self, name: str) -> Subject:
        return self._transform(self.records[name].load(), 0)

    def rescan(self, name: str, motion: np.ndarray, seed: int) -> Subject:
        """Scan a subject again, for augmentation.

        Args:
            name: which subject.
            motion: a rigid motion (4, 4) of the head and the table.
            seed: decides the contrast and the noise of a simulated scan.

        Returns:
            One of the twenty people on voxels along the world axes; any other on a moved grid.
        """
        return self._transform(self.records[name].rescan(motion, seed), seed)


def split(
    source: str, records: Mapping[str, Record], sizes: Sizes, reference: bool = True
) -> Cohort:
    """Deal out the records in order: the reference, then test, validation and training subjects.

    Training comes last, so that more of it never changes what is tested. A task with no reference
    has the same test subjects as any other, and trains on the first record if it lacks one.
    """
    (train, validation, test), names = sizes, tuple(records)[: 1 + sum(sizes)]
    if min(sizes) < 0:
        raise InputError("a split cannot have a negative number of subjects")
    if len(names) < sum(sizes) + reference:
        raise InputError(
            f"has {len(records)} subjects, too few for {'a reference, ' * reference}{train} to "
            f"train on, {validation} to validate and {test} to test"
        )
    order, first = names[1:] + names[:1], test + validation
    parts = order[first : first + train], order[test:first], order[:test]
    return Cohort(source, names[0] * reference, *parts, {name: records[name] for name in names})


def shrunk(sizes: Sizes, found: int) -> Sizes:
    """Share `found` subjects out in proportion, so that no split which had some is left empty."""
    _, validation, test = sizes
    validation = min(max(1, validation * found // sum(sizes)), found - 2)
    test = min(max(1, test * found // sum(sizes)), test, found - 1 - validation)
    return found - validation - test, validation, test
