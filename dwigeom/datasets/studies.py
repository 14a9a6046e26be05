"""A study on disk: a table with a row for each scan, or an HCP or BIDS folder that implies one."""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, Literal
from unicodedata import normalize

from dwigeom.anatomy import is_freesurfer, tissue_from_freesurfer
from dwigeom.datasets.cohort import Cohort, Record, Sizes, digest, shrunk, split
from dwigeom.datasets.layouts import Files, find_subjects, images_in, person_of, tractseg_files
from dwigeom.datasets.subject import LazyMaps, Subject, Target
from dwigeom.io import InputError, load
from dwigeom.io.atomic import PathLike
from dwigeom.io.errors import warn
from dwigeom.io.ownership import checksum
from dwigeom.io.reading import is_plain, load_directions, load_labels, scan_inputs
from dwigeom.io.settings import naming
from dwigeom.io.sidecars import candidate_tables
from dwigeom.io.studies import COLUMNS
from dwigeom.signal.mask import with_brain

TABLE = "scans from a table"  # weights carry this text and get passed on, so it holds no path
SPLITS = "train", "validation", "test"
_SPARE = 5  # of so many families that are marked for training, some can be spared for validation


@dataclass(frozen=True)
class OnDisk(Record):
    """A subject's files.

    Attributes:
        reading: the other arguments of `load`.
        row: for a row of a table, its cells.
        label: what a message calls it.
        faults: what is known to be wrong before any voxel is read.
        held: as in `Target`.
    """

    name: str
    files: Files
    reading: dict[str, Any] = field(default_factory=dict)
    row: dict[str, Any] = field(default_factory=dict)
    label: str = ""
    faults: list[str] = field(default_factory=list)
    ties: tuple[str, ...] = ()
    held: bool | None = None

    def load(self) -> Subject:
        dwi, mask, labels, lesions, bundles, orientations = self.files
        scan = replace(with_brain(load(dwi, mask=mask, **self.reading)), name=self.name)
        space, target = (scan.data.shape[:3], scan.affine), self.row.get("target")
        structures = load_labels(labels, *space) if labels and is_plain(labels) else None
        if structures is not None and not is_freesurfer(structures):
            structures = None
        return Subject(
            scan,
            "real",
            LazyMaps(bundles, cache(lambda name: load_labels(bundles[name], *space) > 0.5)),
            LazyMaps(orientations, lambda name: load_directions(orientations[name], *space)),
            tissue=None if structures is None else tissue_from_freesurfer(structures),
            lesions=load_labels(lesions, *space) > 0.5 if lesions else None,
            structures=structures,
            target=target and Target(target, scan.affine, self.held),
        )

    def scan_files(self) -> list[Path]:
        """Return the files that make up the scan, once their headers are known to be readable."""
        inputs = scan_inputs(self.files.dwi, self.files.mask, **self.reading)
        if not candidate_tables(self.files.dwi, **self.reading):
            raise InputError(f"{self.files.dwi}: has no bvals and bvecs files beside it")
        return inputs

    def fingerprint(self) -> str:
        annotations = filter(None, (self.files.labels, self.files.lesions))
        files = *self.scan_files(), *annotations, *[*self.files.bundles.values()] * bool(self.row)
        options = (x for x in self.reading.items() if not isinstance(x[1], Path))
        return digest(*map(checksum, files), *options)


def check_rows(records: Iterable[Record], look: Callable[[Any], Any] = OnDisk.scan_files) -> None:
    """Have a `look` at each subject on disk, and then refuse with the faults of all of them."""
    faults = []
    for record in records:
        if isinstance(record, OnDisk):
            found = record.faults
            try:
                if record.ties or not record.row:  # or else its scan is known not to open
                    look(record)
            except InputError as error:
                found = [*found, str(error)]
            faults += [record.label + fault for fault in found]
    if faults:
        raise InputError(
            "\n".join([f"the study has {len(faults)} faults:"] * bool(faults[1:]) + faults)
        )


def folder_cohort(
    folder: PathLike,
    *,
    train: int | None = None,
    validation: int = 0,
    test: int = 0,
    shrink: bool = False,
    reference: bool = True,
    **reading: Any,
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
        reference: set one aside for registration. Otherwise the first is the last to be dealt.
        **reading: the options of `load`.

    Returns:
        The first subject as the reference, and then the test, validation and training subjects.
    """
    found = find_subjects(folder)
    others = len(found) - reference
    sizes = max(others - validation - test, 0) if train is None else train, validation, test
    if shrink and 3 <= others < (total := sum(sizes)):
        sizes = shrunk(sizes, others)
        warn(
            f"{folder}: has fewer subjects than the recipe's {total + reference}, so the splits "
            f"shrank to {sizes} for training, validation and testing"
        )
    records = {name: OnDisk(name, files, reading) for name, files in found.items()}
    with naming(folder):
        cohort = split("scans from an HCP or BIDS folder", records, sizes, reference)
    hashed = hashlib.sha256()

    def look(record: OnDisk) -> None:
        lengths = [path.stat().st_size for path in record.scan_files()]
        hashed.update(repr((record.name, lengths)).encode())

    check_rows(cohort.records.values(), look)
    return replace(cohort, files=hashed.hexdigest()[:16])


def study_rows(
    folder: PathLike, target: Literal["labels", "bundles"] | None = "labels"
) -> list[dict[str, Any]]:
    """Make the table of an HCP or BIDS folder, to add groups, splits or other targets to.

    Args:
        folder: where the subjects lie.
        target: FreeSurfer's "labels", TractSeg's folder of "bundles", or None.

    Returns:
        For each, its `subject`, and the absolute paths of its `dwi`, `mask` and `target`. One that
        is not there is None.
    """
    rows = []
    for name, files in find_subjects(Path(folder).expanduser().absolute()).items():
        bundles = next((path.parent for path in files.bundles.values()), None)
        found = {"labels": files.labels, "bundles": bundles, None: None}[target]
        rows.append({"subject": name, "dwi": files.dwi, "mask": files.mask, "target": found})
    return rows


def tie(name: str, kind: str = "subject") -> str:
    """Hash a person or a group. "sub-01", "SUB-01_retest" and a spreadsheet's 1.0 are all one."""
    return digest(kind, re.sub(r"^(sub-)?0*|\.0+$", "", person_of(normalize("NFKC", name)).lower()))


def _record(name: str, number: int, row: dict[str, Any], lesions: bool, reading: dict) -> OnDisk:
    dwi, target, faults = row.get("dwi", Path()), row.get("target"), []
    bundles, orientations = tractseg_files([dwi.parent])
    if target and target.is_dir():
        bundles, target = images_in(target), None
    if row.get("split", "train") not in (*SPLITS, "reference"):
        faults.append(f"its split must be train, validation or test, not {row['split']!r}")
    if "" in row:
        faults.append(f"{row['']!r} lies under no heading")
    labels, marked = (None, target) if lesions else (target, None)
    files = Files(dwi, row.get("mask"), labels, marked, bundles, orientations)
    reading = reading | {key: row[key] for key in ("bvals", "bvecs", "grad") if key in row}
    record = OnDisk(name, files, reading, row, f"row {number}: ", faults)
    try:
        if "dwi" not in row:
            raise InputError("names no dwi")
        scan = checksum(record.scan_files()[0])
    except InputError as error:
        faults.append(str(error))
        if target and not target.exists():
            faults.append(f"{target}: no such file")
        return record
    kin = [tie(row[key], key) for key in ("subject", "group") if key in row]
    return replace(record, ties=(digest(scan), *kin))


def _families(records: dict[str, OnDisk]) -> list[list[str]]:
    """Gather the rows that a scan, a person or a group ties together, also through other rows."""
    kin, above = dict[str, set[str]](), ""
    are_named = any("subject" in record.row for record in records.values())
    for name, record in records.items():
        # A person may be named only on the first of their rows.
        goes_on = are_named and record.row.keys().isdisjoint({"subject", "split"})
        ties = *record.ties, *[above] * goes_on
        merged, above = {name, *record.ties}.union(*(kin.get(x, ()) for x in ties)), name
        kin |= dict.fromkeys(merged, merged)
    return list({id(kin[n]): sorted(kin[n] & records.keys()) for n in records}.values())


def _splits(records: dict[str, OnDisk], sizes: Sizes, reference: bool) -> dict[str, str]:
    """Return each row's split, or "reference". A family that is given two gets a fault."""
    given = {name: record.row.get("split", "") for name, record in records.items()}
    places, free = dict[str, str](), []
    for family in (families := _families(records)):
        marks = sorted({given[name].replace("reference", "train") for name in family} & {*SPLITS})
        if marks[1:]:
            others = ", ".join(records[name].label[:-2] for name in family[1:])
            records[family[0]].faults.append(
                f"shares its scan, subject or group with {others}, but they lie in "
                + " and ".join(marks)
            )
        places |= dict.fromkeys(family, min(marks, default="train"))
        free += [family] * (not marks)
    if reference and (training := [name for name in records if places[name] == "train"]):
        fixed = max(training, key=lambda name: given[name] == "reference")
        places[fixed] = "reference"
    trainable = [x for x in families if {*map(places.get, x)} == {"train"}]
    if not free and len(trainable) >= _SPARE and "validation" not in places.values():
        free, sizes = trainable, (sizes[0], sizes[1], 0)
    free = [family for family in free if family in trainable]
    count, kept = sum(map(len, free)), len(free) == len(trainable)
    free.sort(key=lambda family: (3 * len(family) > count, digest(family)))  # a large one trains
    for place, size in zip(SPLITS[1:], sizes[1:], strict=True):
        wanted = max(round(count * size / sum(sizes)), 1) * (size and place not in given.values())
        while wanted > 0 and len(free) > kept:
            places |= dict.fromkeys(family := free.pop(0), place)
            wanted -= len(family)
    return places


def table_cohort(
    rows: dict[int, dict[str, Any]], sizes: Sizes, reference: bool, lesions: bool, reading: dict
) -> Cohort:
    """Split all the numbered `rows` of a table. `check_rows` then tells of their faults.

    A split that no row names takes its share by `sizes`, in an order that only the names decide.
    """
    paths = {number: row.get("dwi", Path()).parts for number, row in rows.items()}
    common, names, records = set.intersection(*map(set, paths.values())), {}, {}
    for number, parts in paths.items():
        if in_bids := re.findall(r"/(sub-[^/_.]+)", "/".join(["", *parts[-4:]])):
            rows[number].setdefault("subject", in_bids[-1])
        own = "_".join([part for part in parts if part not in common] or parts[-1:])
        name = rows[number].get("subject", re.sub(r"\.(nii|mif).*", "", own))
        names[number] = re.sub(r"[/\\]|^\.*$", "_", name)  # `evaluate` may make it a folder
    counts = Counter(names.values())
    for number, name in names.items():
        name += f" (row {number})" * (counts[name] > 1)
        records[name] = _record(name, number, rows[number], lesions, reading)
    places = _splits(records, sizes, reference)
    fixed, train, validation, test = (
        tuple(n for n in records if places[n] == x) for x in ("reference", *SPLITS)
    )
    return Cohort(TABLE, "".join(fixed), train, validation, test, records, files=TABLE)


def split_rows(cohort: Cohort) -> list[dict[str, str]]:
    """Return a cohort's table again, with absolute paths and every row's split."""
    places = {name: key for key in SPLITS for name in getattr(cohort, key)}
    rows = [
        record.row | {"split": places.get(name, "reference")}
        for name, record in cohort.records.items()
        if isinstance(record, OnDisk) and not record.held
    ]
    used = [key for key in COLUMNS if any(key in row for row in rows)]
    return [{key: str(row.get(key, "")) for key in used} for row in rows]
