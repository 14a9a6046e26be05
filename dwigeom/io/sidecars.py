"""Finding and reading the gradient table of a scan, where several could be its own."""

from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from dwigeom.io.atomic import PathLike
from dwigeom.io.errors import InputError, warn
from dwigeom.io.gradients import B0_THRESHOLD, axes_of, clean_table, normalised
from dwigeom.io.header import Header
from dwigeom.io.images import format_of, open_image, stem
from dwigeom.io.tables import read_fsl, read_numbers

Axes = Literal["fsl", "world"]
Files = tuple[Path, ...]  # (bvals, bvecs), or an MRtrix table, or the image if it holds its own
# eddy adds its ending to the name that it was given, even to one that had an ending.
_ROTATED = "eddy_rotated_bvecs", "nii.gz.eddy_rotated_bvecs", "nii.eddy_rotated_bvecs"
_TURN = 6.0  # degrees: more than a correction for motion turns a table on average


class Table(NamedTuple):
    """b-values (N,) and vectors (N, 3), with the `files` that hold them and those files' `axes`.

    Once `read_table` has cleaned it, the vectors are in world axes, and describe `volumes` (N,).
    """

    bvals: np.ndarray
    vectors: np.ndarray
    files: Files
    axes: Axes
    volumes: Any = None


def _beside(image: Path, names: list[str]) -> Path | None:
    """Return the first of the files with these `names` in the image's folder, in any case."""
    # Of two names that differ only in case, the one that starts exactly as the image's wins.
    start = stem(image).name
    files = sorted(image.parent.iterdir(), key=lambda file: (not file.name.startswith(start), file))
    found = (file for name in names for file in files if file.name.lower() == name.lower())
    return next((file for file in found if not file.is_dir()), None)


def own_table(image: Path, *endings: str) -> Path | None:
    """Find the table that is named after an image."""
    return _beside(image, [f"{stem(image).name}.{ending}" for ending in endings])


def _inherited_table(image: Path, ending: str) -> Path | None:
    """A BIDS table applies to every image whose name has all the parts of its own."""
    parts = set(stem(image).name.lower().split("_"))
    for folder in image.absolute().parents[:4]:
        tables = sorted(folder.glob(f"*dwi.{ending}"))
        if tables := [table for table in tables if parts >= set(table.stem.lower().split("_"))]:
            return max(tables, key=lambda table: table.name.count("_"))
        if (folder / "dataset_description.json").exists():
            break
    return None


def _fsl_table(image: Path, ending: str) -> Path | None:
    """Find a "bval" or a "bvec" file: the image's own, or its folder's as in HCP, or as in BIDS."""
    is_bids = stem(image).name.lower().endswith("_dwi")
    own = own_table(image, ending, f"{ending}s")
    # If it has b-values of its own, the folder's directions may be another scan's.
    if own or (not is_bids and own_table(image, "bval", "bvals")):
        return own
    shared = _beside(image, [ending, f"{ending}s"])
    return _inherited_table(image, ending) if is_bids and not shared else shared


def candidate_tables(
    path: PathLike,
    bvals: PathLike | None = None,
    bvecs: PathLike | None = None,
    grad: PathLike | None = None,
    **_: Any,
) -> list[Files]:
    """Return each table that could be this image's, the most trusted first."""
    image = Path(path)
    if grad:
        if bvals or bvecs:
            raise InputError(f"{image}: give either an MRtrix table or bvals and bvecs, not both")
        return [(Path(grad),)]
    values = Path(bvals) if bvals else _fsl_table(image, "bval")
    vectors = Path(bvecs) if bvecs else _fsl_table(image, "bvec")
    rotated, found = None, list[Any]()
    if not bvecs:
        rotated, has_table = own_table(image, *_ROTATED), open_image(path).table is not None
        rivals = (has_table and image,), (values, rotated), (own_table(image, "b"),)
        found += filter(all, rivals)
    # A folder's table is no rival to one that is plainly this image's, but eddy's replaces it.
    if values and vectors and (rotated or bvals or not found or own_table(image, "bvec", "bvecs")):
        found.append((values, vectors))
    if bvals:  # they must be used, but the directions found for them may still have a rival
        found = sorted(found, key=len, reverse=True) if vectors or rotated else []
    if (half := values or rotated or vectors) and (not found or half is rotated):
        missing = "bvec" if values else "bval"
        raise InputError(f"{image}: found {half}, but no .{missing} file to go with it; give both")
    return found


def _read(image: Header, files: Files) -> Table:
    if len(files) == 2:
        table = Table(*read_fsl(*files), files, "fsl")
    else:
        own = image.table if files[0] == image.path else None
        numbers = read_numbers(*files) if own is None else own
        if numbers.shape[1] != 4:
            raise InputError(
                f"{files[0]}: expected rows of x y z b, found {numbers.shape[1]} columns"
            )
        table = Table(numbers[:, 3], numbers[:, :3], files, "world")
    if len(table.bvals) != image.shape[3]:
        raise InputError(
            f"{image.path}: has {image.shape[3]} volumes, but the table in {files[-1]} "
            f"has {len(table.bvals)} entries"
        )
    return table


def _weightings(table: Table) -> np.ndarray:
    """MRtrix writes b-values that already take in the vectors' lengths, so we compare those."""
    squares = np.square(table.vectors).sum(1)
    return table.bvals * np.where(squares > 0, squares, 1)


@np.errstate(all="ignore")
def _compare(image: Header, best: Table, other: Table) -> None:
    """Refuse two tables that differ by more than a flip, which the anatomy will settle."""
    names = best.files[-1].name, other.files[-1].name
    turn = axes_of(best.axes, image.affine).T @ axes_of(other.axes, image.affine)
    products = normalised(best.vectors) @ turn * normalised(other.vectors)
    bvals = _weightings(best)
    products = products[(np.abs(products).sum(1) > 0) & (bvals > B0_THRESHOLD)]
    # A column for the other table as it is, and one for each of its axes flipped.
    cosines = np.abs(products @ (1 - 2 * np.eye(3, 4, 1))).clip(0, 1)
    angles = np.degrees(np.arccos(cosines)).sum(0) / max(len(cosines), 1)
    gaps = np.abs(bvals - _weightings(other))
    if (gap := gaps[gaps > 10 + 0.02 * bvals].max(initial=0)) or angles.min() > _TURN:
        how = f"b-values by up to {gap:.0f}" if gap else f"directions by {angles[0]:.0f}°"
        raise InputError(
            f"{image.path}: the tables in {names[0]} and {names[1]} "
            f"differ in their {how}; remove the stale one, or name the one that you mean"
        )
    if angles[0] > 0.05:
        warn(
            f"{image.path}: using the table in {names[0]}, and not that in {names[1]}; "
            f"their directions differ by {angles[0]:.2g}° on average"
        )


def read_table(image: Header, b0_threshold: float = B0_THRESHOLD, **given: Any) -> Table:
    """Return the first table that fits an image, cleaned, and warn of each other that disagrees.

    `given` are the files that `load` takes: `bvals`, `bvecs` and `grad`.
    """
    if not 0 <= b0_threshold < np.inf:
        raise InputError(f"b0_threshold must be 0 or more, not {b0_threshold}")
    if image.holds:
        raise InputError(f"{image.path}: is no diffusion scan, but an image that dwigeom made")
    if len(image.shape) != 4:
        raise InputError(
            f"{image.path}: is a {len(image.shape)}-D image of shape {image.shape}, "
            "but a diffusion scan is 4-D with one volume per gradient"
        )
    tables, faults = [], []
    for files in candidate_tables(image, **given):
        try:
            tables.append(_read(image, files))
        except InputError as error:
            faults.append(error)
    if not tables:
        lack = InputError(
            f"{image.path}: has no gradient table; expected a .bval and a .bvec, or a .b, "
            f"beside it under the name {stem(image).name}"
        )
        raise faults[0] if faults else lack
    best, *others = tables
    for other in others:
        _compare(image, best, other)
    for fault in faults:
        warn(
            f"{image.path}: using the table in {best.files[-1].name}, "
            f"since another does not fit: {fault}"
        )
    source = " and ".join(map(str, best.files))
    bvals, vectors, volumes = clean_table(best.bvals, best.vectors, source, b0_threshold)
    vectors = normalised(vectors @ axes_of(best.axes, image.affine).T)
    return Table(bvals, vectors, best.files, best.axes, volumes)


def check_tables_are_free(output: Path) -> None:
    """Refuse to write a scan whose .bval and .bvec would also pass for another image's."""
    if format_of(output) == ".mif" or not output.parent.is_dir():
        return
    if stale := own_table(output, "b", *_ROTATED):
        raise InputError(
            f"{output}: {stale.name} lies beside it, and would be taken for its table; remove that"
        )
    for other in output.parent.iterdir():
        needs_tables = False
        with suppress(InputError):  # most files are no image
            alike = stem(other).name.lower() == stem(output).name.lower()
            needs_tables = alike and open_image(other).table is None
        if needs_tables and not (output.exists() and other.samefile(output)):
            raise InputError(
                f"{output}: its gradient table would pass for that of {other.name}; "
                "choose another name"
            )
