"""Real subjects from disk: the user's HCP or BIDS folder, and Stanford HARDI."""

import csv
import hashlib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dwigeom.anatomy import tissue_from_freesurfer
from dwigeom.datasets.cohort import Cohort, Record, digest, shrunk, split
from dwigeom.datasets.layouts import Files, find_subjects
from dwigeom.datasets.subject import LazyMaps, Subject
from dwigeom.io import InputError, load
from dwigeom.io.atomic import PathLike
from dwigeom.io.errors import warn
from dwigeom.io.ownership import checksum
from dwigeom.io.reading import load_directions, load_labels, scan_inputs
from dwigeom.io.settings import naming
from dwigeom.io.sidecars import candidate_tables
from dwigeom.signal.mask import with_brain


@dataclass(frozen=True)
class _OnDisk(Record):
    name: str
    files: Files

    def load(self) -> Subject:
        files = self.files
        scan = replace(with_brain(load(files.dwi, mask=files.mask)), name=self.name)
        space = scan.data.shape[:3], scan.affine
        labels = load_labels(files.labels, *space) if files.labels else None
        return Subject(
            scan,
            "real",
            LazyMaps(files.bundles, lambda name: load_labels(files.bundles[name], *space) > 0.5),
            LazyMaps(
                files.orientations, lambda name: load_directions(files.orientations[name], *space)
            ),
            tissue=None if labels is None else tissue_from_freesurfer(labels),
            lesions=load_labels(files.lesions, *space) > 0.5 if files.lesions else None,
            structures=labels,
        )

    def fingerprint(self) -> str:
        annotations = filter(None, (self.files.labels, self.files.lesions))
        return digest(*map(checksum, (*_scan_files(self.files), *annotations)))


def _scan_files(files: Files) -> list[Path]:
    """Return the files that make up a scan, once their headers are known to be readable."""
    inputs = scan_inputs(files.dwi, files.mask)
    if not candidate_tables(files.dwi):
        raise InputError(f"{files.dwi}: has no bvals and bvecs files beside it")
    return inputs


def folder_cohort(
    folder: PathLike,
    *,
    train: int | None = None,
    validation: int = 0,
    test: int = 0,
    shrink: bool = False,
) -> Cohort:
    """Find the subjects of an HCP or BIDS folder, and split them in the order of their names.

    FreeSurfer labels, lesion masks and TractSeg's bundles and orientation maps are read where they
    are present. If a scan, its table or HCP's mask is missing, the error names it now.

    Args:
        folder: where they lie.
        train: how many to train on; by default all the rest.
        validation: how many to validate on.
        test: how many to test on.
        shrink: if there are too few, warn and shrink the splits in proportion.

    Returns:
        The first subject as the reference, and then the test, validation and training subjects.
    """
    found = find_subjects(folder)
    others = len(found) - 1
    sizes = max(others - validation - test, 0) if train is None else train, validation, test
    if shrink and 3 <= others < (total := sum(sizes)):
        sizes = shrunk(sizes, others)
        warn(
            f"{folder}: has fewer subjects than the recipe's {total + 1}, so the splits shrank to "
            f"{sizes} for training, validation and testing"
        )
    records = {name: _OnDisk(name, files) for name, files in found.items()}
    # Weights carry this text and get passed on, so it holds no path.
    with naming(folder):
        cohort = split("scans from an HCP or BIDS folder", records, sizes)
    faults, hashed = [], hashlib.sha256()
    for name in cohort.records:
        try:
            lengths = [path.stat().st_size for path in _scan_files(found[name])]
            hashed.update(repr((name, lengths)).encode())
        except InputError as error:
            faults.append(str(error))
    if faults:
        more = [f"and {len(faults) - 10} more subjects"] * (len(faults) > 10)
        raise InputError("\n".join(faults[:10] + more))
    return replace(cohort, files=hashed.hexdigest()[:16])


def stanford_hardi() -> Subject:
    """Return Stanford HARDI (Rokem et al., 2015) with tissue labels, through DIPY's fetcher.

    It is one real brain at 2 mm with 150 directions at b = 2000. DIPY downloads it once, into
    `DIPY_HOME`.

    Returns:
        The scan with an estimated mask, and FreeSurfer's labels as its `tissue`.
    """
    from dipy.data import get_fnames  # slow to import

    try:
        dwi, bvals, bvecs = get_fnames(name="stanford_hardi")
        labels = Path(get_fnames(name="stanford_labels"))
    except Exception as error:  # DIPY passes on whatever its network library raises
        raise InputError(f"DIPY could not fetch Stanford HARDI: {error}") from error
    scan = with_brain(replace(load(dwi, bvals, bvecs), name="stanford-hardi"))
    reduced = load_labels(labels, scan.data.shape[:3], scan.affine)
    with labels.with_name("label_info.txt").open(newline="") as file:
        rows = [row for row in csv.reader(file) if row and row[0].strip().isdecimal()]
    original = np.zeros(reduced.shape, np.int32)
    for label, code, *_ in reversed(rows):  # a label that merges several takes its first one's
        original[reduced == int(label)] = int(code)
    return Subject(scan, "real", tissue=tissue_from_freesurfer(original))
