"""Which gradient table belongs to a scan, where several could."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dwigeom.io.atomic import PathLike
from dwigeom.io.errors import InputError
from dwigeom.io.gradients import B0_THRESHOLD, fsl_axes
from dwigeom.io.header import Header
from dwigeom.io.images import is_mif, open_image, stem
from dwigeom.io.tables import find_table, mrtrix_columns, read_fsl, read_numbers

Files = tuple[Path, ...]  # (bvals, bvecs), or an MRtrix table, or the image if it holds its own
_ROTATED = "eddy_rotated_bvecs"
_TURN = 6.0  # degrees: more than a correction for motion turns a table on average


@dataclass(frozen=True, eq=False)
class Table:
    """A table as its files give it. `axes` takes its vectors to world axes."""

    files: Files
    bvals: np.ndarray
    vectors: np.ndarray
    axes: np.ndarray


def _named(files: Files) -> str:
    return " and ".join(map(str, files))


def _fsl_pair(path: Path, bvals: PathLike | None, bvecs: PathLike | None) -> list[Path | None]:
    is_bids = stem(path).name.lower().endswith("_dwi")
    for shared in (False, True):  # a table named after the image comes before a shared one
        values = Path(bvals) if bvals else find_table(path, "bval", "bvals", shared=shared)
        vectors = Path(bvecs) if bvecs else find_table(path, "bvec", "bvecs", shared=shared)
        # If it has b-values of its own, the folder's directions may be another scan's.
        if (values and vectors) or (
            not is_bids and find_table(path, "bval", "bvals", shared=False)
        ):
            break
    return [values, vectors]


def rotated_table(path: Path) -> Path | None:
    """eddy adds its ending to the name that it was given, even to one that had an ending."""
    return find_table(path, _ROTATED, f"nii.gz.{_ROTATED}", f"nii.{_ROTATED}", shared=False)


def candidate_tables(
    path: PathLike,
    bvals: PathLike | None = None,
    bvecs: PathLike | None = None,
    grad: PathLike | None = None,
) -> list[Files]:
    """Return each table that could be this image's, the most trusted first."""
    path = Path(path)
    if grad is not None:
        if bvals is not None or bvecs is not None:
            raise InputError(f"{path}: give either an MRtrix table or bvals and bvecs, not both")
        return [(Path(grad),)]
    values, vectors = _fsl_pair(path, bvals, bvecs)
    found: list[Files] = []
    if not bvecs and open_image(path).table is not None:
        found.append((path,))
    rotated = None if bvecs else rotated_table(path)
    if values and rotated:
        found.append((values, rotated))
    if not bvecs and (table := find_table(path, "b", shared=False)):
        found.append((table,))
    # A folder's table is no rival to one that is plainly this image's, but eddy's replaces it.
    is_own = vectors == find_table(path, "bvec", "bvecs", shared=False)
    if values and vectors and (is_own or rotated or bvals or not found):
        found.append((values, vectors))
    if bvals:  # they must be used, but the directions found for them may still have a rival
        found = sorted(found, key=len, reverse=True) if vectors or rotated else []
    if not found and (half := values or vectors or rotated):
        missing = "bvec" if values else "bval"
        raise InputError(f"{path}: found {half}, but no .{missing} file to go with it; give both")
    return found


def _read(image: Header, files: Files) -> Table:
    if len(files) == 2:
        table = Table(files, *read_fsl(*files), fsl_axes(image.affine))
    else:
        own = image.table if files[0] == image.path else None
        rows = read_numbers(files[0]) if own is None else own
        table = Table(files, *mrtrix_columns(rows, files[0]), np.eye(3))
    if len(table.bvals) != image.shape[3]:
        raise InputError(
            f"{image.path}: has {image.shape[3]} volumes, but the table in {_named(files)} "
            f"has {len(table.bvals)} entries"
        )
    return table


def _differences(first: Table, second: Table) -> tuple[float, float, float]:
    """Return the mean angle between directions, the same but for a flip, and the gap in b."""
    with np.errstate(all="ignore"):
        lengths = [np.linalg.norm(table.vectors, axis=1) for table in (first, second)]
        # MRtrix writes b-values that already take in the vectors' lengths.
        one, other = (
            t.bvals * np.where(n > 0, n**2, 1)
            for t, n in zip((first, second), lengths, strict=True)
        )
        ours = first.vectors @ first.axes.T / (lengths[0] * lengths[1])[:, None]
        used = np.isfinite(ours + second.vectors).all(1) & (one > B0_THRESHOLD)
    angles = []
    for signs in (np.ones(3), *(1 - 2 * np.eye(3))):
        cosines = np.abs((ours[used] * (second.vectors[used] * signs @ second.axes.T)).sum(1))
        angles.append(np.degrees(np.arccos(cosines.clip(0, 1))).sum() / max(used.sum(), 1))
    gaps = np.abs(one - other)
    return angles[0], min(angles), gaps[gaps > 10 + 0.02 * one].max(initial=0)


def choose_table(image: Header, candidates: list[Files]) -> tuple[Table, list[str]]:
    """Return the first table that fits the image, and a warning for each other that disagrees."""
    tables, faults = [], []
    for files in candidates:
        try:
            tables.append(_read(image, files))
        except InputError as error:
            faults.append(error)
    if not tables:
        name = stem(image.path).name
        expected = f"expected {name}.bval and {name}.bvec, or {name}.b, beside it"
        raise (
            faults[0] if faults else InputError(f"{image.path}: has no gradient table; {expected}")
        )
    best, using = tables[0], f"{image.path}: using the table in {tables[0].files[-1].name}"
    doubts = [f"{using}, since another does not fit: {fault}" for fault in faults]
    for other in tables[1:]:
        angle, unflipped, gap = _differences(best, other)
        if gap or unflipped > _TURN:
            how = f"b-values by up to {gap:.0f}" if gap else f"directions by {angle:.0f}°"
            raise InputError(
                f"{image.path}: the tables in {best.files[-1].name} and {other.files[-1].name} "
                f"differ in their {how}; remove the stale one, or name the one that you mean"
            )
        if angle > 0.05:  # the anatomy will settle a flip
            differ = f"their directions differ by {angle:.2g}° on average"
            doubts.append(f"{using}, and not that in {other.files[-1].name}; {differ}")
    return best, doubts


def check_tables_are_free(output: Path) -> None:
    """Refuse to write a scan whose .bval and .bvec would also pass for another image's."""
    if is_mif(output) or not output.parent.is_dir():
        return
    if stale := find_table(output, "b", shared=False) or rotated_table(output):
        raise InputError(
            f"{output}: {stale.name} lies beside it, and would be taken for its table; remove that"
        )
    for other in output.parent.iterdir():
        try:
            alike = stem(other).name.lower() == stem(output).name.lower()
            needs_tables = alike and open_image(other).table is None
        except InputError:  # most files are no image
            continue
        if needs_tables and not (output.exists() and other.samefile(output)):
            raise InputError(
                f"{output}: its gradient table would pass for that of {other.name}; "
                "choose another name"
            )
