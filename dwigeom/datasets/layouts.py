"""Where a subject's files lie in HCP's own layout and in BIDS, which DIPY's `fetch_hcp` writes."""

import re
import warnings
from collections import defaultdict
from itertools import product
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from dwigeom.datasets.subject import Subject
from dwigeom.io import InputError, InputWarning, save_image
from dwigeom.io.atomic import PathLike
from dwigeom.io.errors import warn
from dwigeom.io.images import WRITTEN, open_image, stem
from dwigeom.io.reading import read_table

# Where `write_subject` puts a scan, its mask, its labels and its lesions.
_WRITTEN = {
    "hcp": (
        "{0}/T1w/Diffusion/data.nii.gz",
        "{0}/T1w/Diffusion/nodif_brain_mask.nii.gz",
        "{0}/T1w/wmparc.nii.gz",
        "{0}/T1w/lesions.nii.gz",
    ),
    "bids": (
        "sub-{0}/dwi/sub-{0}_dwi.nii.gz",
        "sub-{0}/dwi/sub-{0}_desc-brain_mask.nii.gz",
        "sub-{0}/anat/sub-{0}_aparc+aseg_seg.nii.gz",
        "sub-{0}/anat/sub-{0}_desc-lesion_mask.nii.gz",
    ),
}
# Where TractSeg puts its masks and its orientation maps by default, beside the scan.
_TRACTSEG = ("tractseg_output/bundle_segmentations", "tractseg_output/TOM")
# Where the subjects may lie in the folder that the user names.
_ROOTS = (
    "",
    "derivatives/hcp_pipeline",
    "HCP_1200",
    "HCP_1200/derivatives/hcp_pipeline",
    "qsiprep",
    "derivatives/qsiprep",
)
_OWN_SPACES = ("", "T1w", "ACPC")  # any other is a template's
_LABELS = ["anat/*wmparc*", "anat/*aparc+aseg*", "anat/*aparcaseg*", "anat/*aseg*"]

# What follows a person's number in the name of a visit: HCA6002236_V1_MR, 100307_retest, s01-ses2.
_VISIT = (
    r"(v|vis|visit|ses|session|t|tp|time|wave|scan|run|y|year|m|month|fu)[_.-]?\d+[a-z]?"
    r"|ses-\w+|(\d+_)?mr\d?|[37]t|(re)?test|rescan|baseline|bl|followup\d?|pre|post"
)

Notes = defaultdict[str, list[str]]  # each warning, and the names that it is about


class Files(NamedTuple):
    """The images of one subject. Those that its layout requires are named even if missing."""

    dwi: Path
    mask: Path | None
    labels: Path | None
    lesions: Path | None
    bundles: dict[str, Path]
    orientations: dict[str, Path]


def _images(folders: list[Path], *patterns: str) -> list[Path]:
    """Return the images that match, in the order of the patterns."""
    return [
        path
        for pattern, folder, ending in product(patterns, folders, (".nii*", ".mgz", ".mif*"))
        for path in sorted(folder.glob(pattern + ending))
        if path.name.endswith((*WRITTEN, ".mgz")) and not path.name.startswith(".")
    ]


def _choose(ranked: list[Path], what: str, notes: Notes) -> Path:
    """Return the first, and note it if there was a choice."""
    if len(ranked) > 1:
        notes[f"of several {what}, used"].append(ranked[0].name)
    return ranked[0]


def images_in(*folders: Path) -> dict[str, Path]:
    """Return the images that lie in some folders, each by its name."""
    return {stem(path).name: path for path in _images([*folders], "*")}


def tractseg_files(folders: list[Path], places: tuple = _TRACTSEG) -> list[dict[str, Path]]:
    """Return the bundles' masks and their orientation maps, each by name."""
    return [images_in(*(folder / where for folder in folders)) for where in places]


def _entities(path: Path) -> dict[str, str]:
    return dict(re.findall(r"([^_-]*)-([^_]*)", stem(path).name))


def _space(path: Path) -> str:
    """QSIPrep has left the space out of the names in anat/, which share that of its scans."""
    if (space := _entities(path).get("space", "")) or path.parent.name != "anat":
        return space
    spaces = set(map(_space, _images([path.parents[1]], "dwi/*_dwi", "ses-*/dwi/*_dwi")))
    return next((space for space in _OWN_SPACES if space in spaces), "")


def _bids_files(root: Path, dwi: Path, notes: Notes) -> Files:
    home = dwi.parents[1].relative_to(root)
    scan = _entities(dwi)
    roots = [root, *sorted(root.glob("derivatives/*/"))]
    homes = [place / part for part in dict.fromkeys([home, Path(home.parts[0])]) for place in roots]
    spaces = {_space(dwi)}
    if _space(dwi) in _OWN_SPACES and all(map(_space, _images(homes, "dwi/*_dwi"))):
        spaces.add("")  # with no raw scan around, an image that names no space is for this one

    def belongs(path: Path) -> bool:
        # The run and the acquisition in the name of an image in anat/ are those of the T1.
        keys = ["ses"] if path.parent.name == "anat" else ["ses", "acq", "dir", "rec", "run"]
        differing = dict(_entities(path).items() - scan.items())
        return _space(path) in spaces and differing.keys().isdisjoint(keys)

    def find(what: str, patterns: list[str], *others: str) -> Path | None:
        """`others` are never used, but they are mentioned if nothing else is there."""
        for pattern in patterns:
            if fitting := list(filter(belongs, _images(homes, pattern))):
                fitting.sort(key=lambda path: -len(_entities(path).items() & scan.items()))
                return _choose(fitting, what, notes)
        if _images(homes, *patterns, *others):
            notes[f"has {what}, but none of the scan's own space and run"].append(home.parts[0])
        return None

    return Files(
        dwi,
        find("masks", ["dwi/*_desc-brain_mask", "dwi/*_dwi_mask"]),
        find("labels that may be FreeSurfer's", _LABELS, "anat/*_dseg"),
        find("lesion masks", ["*/*lesion*_mask", "*/*lesion*_roi"]),
        *tractseg_files([place / "dwi" for place in homes]),
    )


def _directions(dwi: Path) -> int:
    """Count the weighted volumes of a series. A phase image, or one that cannot load, has none."""
    if _entities(dwi).get("part", "mag") != "mag":
        return 0
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # until it is read
            return int(np.count_nonzero(read_table(open_image(dwi))[0]))
    except InputError:
        return 0


def _bids_subjects(root: Path, notes: Notes) -> dict[str, Files]:
    found = {}
    for subject in sorted(root.glob("sub-*/")):
        folders = sorted([*subject.glob("dwi/"), *subject.glob("ses-*/dwi/")])
        if not folders:
            notes["left out, having no dwi folder"].append(subject.name)
            continue
        scans = _images(folders, "*_dwi") or [folders[0] / f"{subject.name}_dwi.nii.gz"]
        if len(scans) > 1:  # short extra series come last, and then those in a template's space
            counts = {scan: _directions(scan) for scan in scans}
            most = max(counts.values())
            scans.sort(key=lambda scan: (2 * counts[scan] < most, _space(scan) not in _OWN_SPACES))
        found[subject.name] = _bids_files(root, _choose(scans, "scans", notes), notes)
    return found


def person_of(name: str) -> str:
    """Return a subject's name without what tells that person's visits apart.

    >>> person_of("HCA6002236_V2_MR"), person_of("100307_retest"), person_of("scan_01")
    ('HCA6002236', '100307', 'scan_01')
    """
    return re.sub(rf"(?i)^(.*?\d[a-z]*)([_.-]({_VISIT}))+$", r"\1", name)


def _hcp_subjects(root: Path, notes: Notes) -> dict[str, Files]:
    found = {}
    people = defaultdict(list)
    for home in sorted(path.parent for path in root.glob("*/T1w/")):
        if (home / "T1w/Diffusion").is_dir():
            people[person_of(home.name)].append(home)
        else:
            notes["left out, having no Diffusion folder"].append(home.name)
    for visits in people.values():
        home = _choose(visits, "visits", notes)
        found[home.name] = Files(
            home / "T1w/Diffusion/data.nii.gz",
            home / "T1w/Diffusion/nodif_brain_mask.nii.gz",
            next(iter(_images([home], "T1w/wmparc", "T1w/aparc+aseg")), None),
            next(iter(_images([home], "T1w/lesions")), None),
            *tractseg_files([home / "T1w/Diffusion"]),
        )
    return found


def find_subjects(folder: PathLike) -> dict[str, Files]:
    """Return the files of each subject in an HCP or BIDS folder, sorted by name.

    Each person gives one scan, so that nobody is in both the training and the test split.
    """
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    for inside, find in product(_ROOTS, (_hcp_subjects, _bids_subjects)):
        root = folder / inside
        notes = Notes(list)
        if found := find(root, notes):
            for what, names in notes.items():
                warn(f"{root}: {what}: {', '.join(names[:8])}{', …' * (len(names) > 8)}")
            return found
    raise InputError(
        f"{folder}: holds no subject; expected ID/T1w/Diffusion/data.nii.gz as in HCP, "
        "or sub-ID/dwi/sub-ID_dwi.nii.gz as in BIDS"
    )


def write_subject(
    subject: Subject, folder: PathLike, name: str, *, layout: Literal["hcp", "bids"] = "hcp"
) -> None:
    """Write a subject where `folder_cohort` finds it, to rehearse a run without real data.

    Args:
        subject: its scan, mask, tissues, lesions and bundles are written, each tissue as one of
            its FreeSurfer labels. Old files are replaced.
        folder: the folder of the whole study.
        name: the subject's ID, of letters and digits.
        layout: HCP's own, or BIDS.
    """
    if layout not in _WRITTEN or not name.isalnum():
        raise InputError("layout must be 'hcp' or 'bids', and name must be letters and digits")
    dwi, *images = (Path(folder, path.format(name)) for path in _WRITTEN[layout])
    scan = subject.scan
    scan.save(dwi)
    for table in ("bval", "bvec") if layout == "hcp" else ():
        dwi.with_name(f"data.{table}").replace(dwi.with_name(f"{table}s"))
    codes = np.array([0, 4, 10, 3001 if layout == "hcp" else 2, 1001], np.int16)
    tissue = None if subject.tissue is None else codes[subject.tissue]
    for path, volume in zip(images, (scan.mask, tissue, subject.lesions), strict=True):
        if volume is not None:
            save_image(path, volume, scan.affine)
    for where, maps in zip(_TRACTSEG, (subject.bundles, subject.orientations), strict=True):
        for bundle, volume in maps.items():
            save_image(dwi.parent / f"{where}/{bundle}.nii.gz", volume, scan.affine)
