"""One scan with some of its voxels labelled, as a cohort."""

import hashlib
import os
from dataclasses import dataclass

import numpy as np

from dwigeom.datasets.cohort import Cohort, Record
from dwigeom.datasets.subject import Subject
from dwigeom.io import InputError, Scan, load
from dwigeom.io.atomic import PathLike
from dwigeom.io.reading import load_labels
from dwigeom.signal.mask import masked

_BLOCK = 3  # voxels to a side of the cubes that are held out together
_EVERY = 6  # one in so many of each class's cubes is


@dataclass(frozen=True)
class _InMemory(Record):
    subject: Subject

    def load(self) -> Subject:
        return self.subject


def partly_labelled_cohort(scan: Scan | PathLike, labels: np.ndarray | PathLike) -> Cohort:
    """Deal the labelled voxels of one scan out to a training and a validation subject."""
    scan, brain = masked(scan if isinstance(scan, Scan) else load(scan))
    where = "the labels"
    if isinstance(labels, str | os.PathLike):
        where, labels = str(labels), load_labels(labels, brain.shape, scan.affine)
    labels = np.asarray(labels)
    if labels.shape != brain.shape:
        raise InputError(f"{where}: have shape {labels.shape}, but the scan has {brain.shape}")
    if not np.isin(labels, range(256)).all():
        raise InputError(f"{where}: must be whole numbers from 1 to 255, and 0 where unknown")
    labels = labels.astype(np.uint8) * brain
    if len(present := np.unique(labels[labels > 0])) < 2:
        raise InputError(f"{where}: mark at least two classes inside the brain; 0 means unknown")

    random, held = np.random.default_rng(0), np.zeros(brain.shape, bool)
    for label in present:
        voxels = np.argwhere(labels == label)
        blocks, which = np.unique(voxels // _BLOCK, axis=0, return_inverse=True)
        chosen = random.permutation(len(blocks)) % _EVERY == 1  # a lone cube is for training
        held[tuple(voxels[chosen[which.ravel()]].T)] = True
    if not held.any():
        raise InputError(f"{where}: too few voxels are labelled to hold some out; label more")
    parts = {"all": labels, "training": labels * ~held, "validation": labels * held}
    records = {name: _InMemory(Subject(scan, "real", tissue=own)) for name, own in parts.items()}
    files = hashlib.sha256(scan.b0.tobytes() + labels.tobytes()).hexdigest()[:16]
    splits = ("training",), ("validation",), ()
    return Cohort("one partly labelled scan", "all", *splits, records, files=files)
