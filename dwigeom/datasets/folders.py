"""Real subjects from disk: the user's HCP or BIDS folder, and Stanford HARDI."""

import csv
import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from dwigeom.anatomy import tissue_from_freesurfer
from dwigeom.datasets.cohort import Cohort, split
from dwigeom.datasets.layouts import Files, find_subjects
from dwigeom.datasets.subject import LazyMaps, Subject
from dwigeom.io import InputError, load
from dwigeom.io.atomic import PathLike
from dwigeom.io.ownership import checksum
from dwigeom.io.reading import load_directions, load_labels, scan_inputs
from dwigeom.io.sidecars import candidate_tables
from dwigeom.signal.mask import with_brain


def _read(files: Files, name: str) -> Subject:
    scan = replace(with_brain(load(files.dwi, mask=files.mask)), name=name)

    def image(path: Path) -> np.ndarray:
        return load_labels(path, scan.data.shape[:3], scan.affine)

    def directions(bundle: str) -> np.ndarray:
        return load_directions(files.orientations[bundle], scan.data.shape[:3], scan.affine)

    labels = image(files.labels) if files.labels else None
    return Subject(
        scan,
        "real",
        LazyMaps(files.bundles, lambda bundle: image(files.bundles[bundle]) > 0.5),
        LazyMaps(files.orientations, directions),
        tissue=None if labels is None else tissue_from_freesurfer(labels),
        lesions=image(files.lesions) > 0.5 if files.lesions else None,
        structures=labels,
    )


def _inputs(files: Files) -> list[Path]:
    """Return the files that make up a scan, once their headers are known to be readable."""
    inputs = scan_inputs(files.dwi, files.mask)
    if not candidate_tables(files.dwi):
        raise InputError(f"{files.dwi}: has no bvals and bvecs files beside it")
    return inputs


def folder_cohort(
    folder: PathLike, *, train: int | None = None, validation: int = 0, test: int = 0
) -> Cohort:
    """Return the subjects of an HCP or BIDS folder, split in the order of their names.

    The first is the reference, then come the test, validation and training subjects; by default
    all the rest train. FreeSurfer labels, lesion masks and TractSeg's bundles and orientation maps
    are read where they are present. If a scan, its table or HCP's mask is missing, the error names
    it now.
    """
    return cohort_of(folder, find_subjects(folder), train, validation, test)


def cohort_of(
    folder: PathLike, found: dict[str, Files], train: int | None, validation: int, test: int
) -> Cohort:
    def stamp(name: str) -> str:
        return repr([name, *map(checksum, _inputs(found[name]))])

    # Weights carry this text and get passed on, so it holds no path.
    source = "scans from an HCP or BIDS folder"
    try:
        cohort = split(
            source, list(found), train, validation, test, lambda n: _read(found[n], n), stamp
        )
    except InputError as error:
        raise InputError(f"{folder}: {error}") from error
    faults, sizes, contents = [], hashlib.sha256(), hashlib.sha256()
    for name in (cohort.reference, *cohort.test, *cohort.validation, *cohort.train):
        try:
            scan, labels = (
                _inputs(found[name]),
                filter(None, (found[name].labels, found[name].lesions)),
            )
            sizes.update(repr((name, [path.stat().st_size for path in scan])).encode())
            contents.update(repr((name, [*map(checksum, (*scan, *labels))])).encode())
        except InputError as error:
            faults.append(str(error))
    if faults:
        more = [f"and {len(faults) - 10} more subjects"] * (len(faults) > 10)
        raise InputError("\n".join(faults[:10] + more))
    return replace(cohort, _digest=sizes.hexdigest()[:16], _contents=contents.hexdigest()[:16])


def stanford_hardi() -> Subject:
    """Return Stanford HARDI (Rokem et al., 2015) with tissue labels, through DIPY's fetcher.

    It is one real brain at 2 mm with 150 directions at b = 2000. DIPY downloads it once, into
    `DIPY_HOME`. The labels come from FreeSurfer, and the mask is estimated.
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
