"""Where a subject's files lie in HCP's own layout and in BIDS, which DIPY's `fetch_hcp` writes."""

import re
import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from dwigeom.datasets.subject import Subject
from dwigeom.io import InputError, InputWarning, save_image
from dwigeom.io.atomic import PathLike
from dwigeom.io.errors import warn
from dwigeom.io.images import open_image, stem
from dwigeom.io.reading import read_table

_HCP_DWI, _HCP_MASK = "T1w/Diffusion/data.nii.gz", "T1w/Diffusion/nodif_brain_mask.nii.gz"
# Where TractSeg puts its masks and its orientation maps by default, beside the scan.
_TRACTSEG = ("tractseg_output/bundle_segmentations", "tractseg_output/TOM")
_INSIDE: tuple[str, ...] = (
    "",
    "derivatives/hcp_pipeline",
    "HCP_1200",
    "HCP_1200/derivatives/hcp_pipeline",
)
_INSIDE += ("qsiprep", "derivatives/qsiprep")
_OWN_SPACES = ("", "T1w", "ACPC")  # any other is a template's
_MASKS = ("dwi/*_desc-brain_mask", "dwi/*_dwi_mask")
_LABELS = ("anat/*wmparc*", "anat/*aparc+aseg*", "anat/*aparcaseg*", "anat/*aseg*")

# What follows a person's number in the name of a visit: HCA6002236_V1_MR, 100307_retest, s01-ses2.
_VISIT = r"(v|vis|visit|ses|session|t|tp|time|wave|scan|run|y|year|m|month|fu)[_.-]?\d+[a-z]?"
_VISIT += r"|ses-\w+|(\d+_)?mr\d?|[37]t|(re)?test|rescan|baseline|bl|followup\d?|pre|post"


@dataclass(frozen=True)
class Files:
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
        for pattern in patterns
        for folder in folders
        for ending in (".nii*", ".mgz")
        for path in sorted(folder.glob(pattern + ending))
        if path.name.endswith((".nii", ".nii.gz", ".mgz")) and not path.name.startswith(".")
    ]


def _first(folders: list[Path], *patterns: str) -> Path | None:
    return next(iter(_images(folders, *patterns)), None)


def tractseg_files(folders: list[Path]) -> list[dict[str, Path]]:
    """Return the bundles' masks and their orientation maps, each by name."""
    return [
        {stem(path).name: path for path in _images(folders, f"{where}/*")} for where in _TRACTSEG
    ]


def _hcp_files(home: Path) -> Files:
    return Files(
        home / _HCP_DWI,
        home / _HCP_MASK,
        _first([home], "T1w/wmparc", "T1w/aparc+aseg"),
        _first([home], "T1w/lesions"),
        *tractseg_files([home / "T1w/Diffusion"]),
    )


def _entities(path: Path) -> dict[str, str]:
    return dict(part.split("-", 1) for part in stem(path).name.split("_") if "-" in part)


def _space(path: Path) -> str:
    """QSIPrep has left the space out of the names in anat/, which share that of its scans."""
    if (space := _entities(path).get("space", "")) or path.parent.name != "anat":
        return space
    scans = _images([path.parents[1]], "dwi/*_dwi", "ses-*/dwi/*_dwi")
    spaces = {_entities(scan).get("space", "") for scan in scans}
    return next((space for space in _OWN_SPACES if space in spaces), "")


def _belongs(path: Path, dwi: Path, spaces: set[str]) -> bool:
    """The run and the acquisition in the name of an image in anat/ are those of the T1."""
    own, scan = _entities(path), _entities(dwi)
    keys = ["ses"] if path.parent.name == "anat" else ["ses", "acq", "dir", "rec", "run"]
    return _space(path) in spaces and all(own[k] == scan.get(k) for k in keys if k in own)


def _bids_files(root: Path, dwi: Path, notes: dict[str, list[str]]) -> Files:
    home = dwi.parents[1].relative_to(root)
    roots = [root, *sorted(root.glob("derivatives/*/"))]
    homes = [place / part for part in dict.fromkeys([home, Path(home.parts[0])]) for place in roots]

    # With no raw scan around, an image that names no space can only be meant for this one.
    spaces, has_raw = {_space(dwi)}, any(not _space(x) for x in _images(homes, "dwi/*_dwi"))
    spaces |= {""} if _space(dwi) in _OWN_SPACES and not has_raw else set()

    def own(what: str, *patterns: str, others: str = "") -> Path | None:
        for pattern in patterns:
            if fitting := [path for path in _images(homes, pattern) if _belongs(path, dwi, spaces)]:
                best = max(
                    fitting, key=lambda p: len(_entities(p).items() & _entities(dwi).items())
                )
                notes[f"of several {what}, used"] += [best.name] * (len(fitting) > 1)
                return best
        if _images(homes, *patterns, *filter(None, [others])):
            notes[f"has {what}, but none of the scan's own space and run"].append(home.parts[0])
        return None

    return Files(
        dwi,
        own("masks", *_MASKS),
        own("labels that may be FreeSurfer's", *_LABELS, others="anat/*_dseg"),
        own("lesion masks", "*/*lesion*_mask", "*/*lesion*_roi"),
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


def _series(scans: list[Path]) -> Path:
    """Return the first by name that is in the subject's own space, and is no short extra."""
    counts = {scan: _directions(scan) for scan in scans}
    most = max(counts.values())
    return min(scans, key=lambda x: (2 * counts[x] < most, _space(x) not in _OWN_SPACES))


def _bids_subjects(root: Path) -> dict[str, Files]:
    found, notes = {}, defaultdict[str, list[str]](list)
    for subject in sorted(root.glob("sub-*/")):
        folders = sorted([*subject.glob("dwi/"), *subject.glob("ses-*/dwi/")])
        if not folders:
            notes["left out, having no dwi folder"].append(subject.name)
            continue
        # One scan for each person, so that nobody is in both the training and the test split.
        scans = _images(folders, "*_dwi") or [folders[0] / f"{subject.name}_dwi.nii.gz"]
        dwi = _series(scans) if len(scans) > 1 else scans[0]
        notes["of several scans, used"] += [dwi.name] * (len(scans) > 1)
        found[subject.name] = _bids_files(root, dwi, notes)
    for what, names in notes.items() if found else ():
        _mention(root, what, names)
    return found


def person_of(name: str) -> str:
    """Return a subject's name without what tells that person's visits apart.

    >>> person_of("HCA6002236_V2_MR"), person_of("100307_retest"), person_of("scan_01")
    ('HCA6002236', '100307', 'scan_01')
    """
    return re.sub(rf"(?i)^(.*?\d[a-z]*)([_.-]({_VISIT}))+$", r"\1", name)


def _hcp_subjects(root: Path) -> dict[str, Files]:
    homes = sorted(path.parent for path in root.glob("*/T1w/"))
    people = defaultdict[str, list[Path]](list)
    for home in homes:
        if (home / _HCP_DWI).parent.is_dir():
            people[person_of(home.name)].append(home)
    # One visit for each person, so that nobody is in both the training and the test split.
    found = {first.name: _hcp_files(first) for first, *_ in people.values()}
    _mention(root, "of several visits, used", [own[0].name for own in people.values() if own[1:]])
    if found:
        without = [home.name for home in homes if not (home / _HCP_DWI).parent.is_dir()]
        _mention(root, "left out, having no Diffusion folder", without)
    return found


def _mention(root: Path, what: str, names: list[str]) -> None:
    if names:
        warn(f"{root}: {what}: {', '.join(names[:8])}{', …' * (len(names) > 8)}")


def find_subjects(folder: PathLike) -> dict[str, Files]:
    """Return the files of each subject in an HCP or BIDS folder, sorted by name."""
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    for root in (folder / inside for inside in _INSIDE):
        if found := _hcp_subjects(root) or _bids_subjects(root):
            return found
    raise InputError(
        f"{folder}: holds no subject; expected ID/{_HCP_DWI} as in HCP, "
        "or sub-ID/dwi/sub-ID_dwi.nii.gz as in BIDS"
    )


def write_subject(
    subject: Subject, folder: PathLike, name: str, *, layout: Literal["hcp", "bids"] = "hcp"
) -> None:
    """Write a subject where `folder_cohort` finds it, to rehearse a run without real data.

    Each tissue is written as one of its FreeSurfer labels. Old files are replaced.
    """
    if layout not in ("hcp", "bids") or not name.isalnum():
        raise InputError("layout must be 'hcp' or 'bids', and name must be letters and digits")
    if layout == "hcp":
        home = Path(folder) / name
        dwi, mask, labels, lesions = _HCP_DWI, _HCP_MASK, "T1w/wmparc.nii.gz", "T1w/lesions.nii.gz"
    else:
        home = Path(folder) / f"sub-{name}"
        dwi, mask = (f"dwi/{home.name}_{end}.nii.gz" for end in ("dwi", "desc-brain_mask"))
        labels = f"anat/{home.name}_aparc+aseg_seg.nii.gz"
        lesions = f"anat/{home.name}_desc-lesion_mask.nii.gz"
    scan, beside = subject.scan, (home / dwi).parent
    scan.save(home / dwi)
    for table in ("bval", "bvec") if layout == "hcp" else ():
        (beside / f"data.{table}").replace(beside / f"{table}s")
    codes = np.array([0, 4, 10, 3001 if layout == "hcp" else 2, 1001], np.int16)
    tissue = None if subject.tissue is None else codes[subject.tissue]
    for path, volume in ((mask, scan.mask), (labels, tissue), (lesions, subject.lesions)):
        if volume is not None:
            save_image(home / path, volume, scan.affine)
    for where, maps in zip(_TRACTSEG, (subject.bundles, subject.orientations), strict=True):
        for bundle, volume in maps.items():
            save_image(beside / where / f"{bundle}.nii.gz", volume, scan.affine)
