"""Transforms on disk: the fields of MRtrix, ITK and SPM, and ITK's matrices."""

import re
from io import BytesIO
from itertools import pairwise
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from numpy.linalg import svd

from dwigeom.io.atomic import PathLike
from dwigeom.io.errors import InputError, warn
from dwigeom.io.gradients import voxel_axes
from dwigeom.io.header import Header, check_affine
from dwigeom.io.images import format_of, open_image, save_image
from dwigeom.io.nifti import FORMS_DISAGREE
from dwigeom.io.tables import read_bytes

_RAS_TO_LPS = np.array([-1, -1, 1], np.float32)
_AFFINE = re.compile(r"(AffineTransform|MatrixOffsetTransformBase)_(double|float)_3_3")
_INVERTED = re.compile(r"\[\s*(.+?)\s*,\s*([01])\s*\]")  # as ANTs writes it: [FILE,1]


def _voxel_positions(values: np.ndarray, affine: np.ndarray) -> np.ndarray:
    return apply_affine(affine, np.moveaxis(np.indices(values.shape[:3]), 0, -1))


def is_sheared(affine: np.ndarray) -> bool:
    """Tell whether a grid's axes are too far from right angles for ITK to hold it."""
    axes = voxel_axes(affine)
    return not np.allclose(axes.T @ axes, np.eye(3), atol=1e-3)


def save_deformation(path: PathLike, positions: np.ndarray, affine: np.ndarray) -> None:
    """Write world `positions` (X, Y, Z, 3) for `mrtransform -warp`."""
    save_image(path, np.asarray(positions, "f4"), affine, holds="positions")


def save_itk_warp(path: PathLike, positions: np.ndarray, affine: np.ndarray) -> None:
    """Write a deformation as ITK and ANTs want it: offsets (X, Y, Z, 1, 3) in LPS.

    Args:
        path: a NIfTI file.
        positions: (X, Y, Z, 3), the world position that each voxel of the fixed grid reads.
        affine: (4, 4), that of the fixed grid.
    """
    offsets = (positions - _voxel_positions(positions, affine)).astype("f4") * _RAS_TO_LPS
    save_image(path, offsets[:, :, :, None], affine, intent="vector", holds="offsets")


def open_field(path: PathLike) -> Header:
    """Read the header of a deformation, and refuse by name each kind that we cannot read."""
    if format_of(path) in (".h5", ".hdf5"):
        raise InputError(
            f"{path}: is an ANTs composite transform; split it into a .mat and a warp with "
            "CompositeTransformUtil --disassemble, and give those"
        )
    if is_matrix(path):
        raise InputError(f"{path}: is a matrix and not a field; only `dwigeom apply` takes one")
    image = open_image(path)
    volumes = image.shape[3:]
    if format_of(path) not in (".nii", ".mif"):
        raise InputError(f"{path}: a deformation must be NIfTI or .mif; convert it")
    if volumes not in ((3,), (1, 3)):
        raise InputError(
            f"{path}: has shape {image.shape}, but a deformation is (X, Y, Z, 3) from MRtrix "
            "or (X, Y, Z, 1, 3) from ITK"
        )
    if len(volumes) == 1 and re.search("vector|fnirt", image.intent):
        raise InputError(
            f"{path}: is marked as offsets ({image.intent}), but must hold positions; "
            "convert it with MRtrix's warpconvert"
        )
    if "nreg_trans" in image.maker:
        raise InputError(f"{path}: is from NiftyReg; convert it to positions of shape (X, Y, Z, 3)")
    if len(volumes) == 2 and FORMS_DISAGREE in image.warnings and is_sheared(image.affine):
        raise InputError(
            f"{path}: is an ITK warp with a sheared sform, which ITK would pass over for the "
            "qform; keep only the one that is right"
        )
    return image


def _slope(image: Header, values: np.ndarray) -> np.ndarray:
    """Return the derivative (3, 3) of the affine map that fits a field's values best."""
    stride = max(round((values.size / 1e5) ** (1 / 3)), 1)
    places = stride * np.argwhere(np.isfinite(values[::stride, ::stride, ::stride]).all(-1))
    design = np.c_[places @ image.affine[:3, :3].T, np.ones(len(places))]
    return np.linalg.lstsq(design, values[tuple(places.T)].clip(-1e9, 1e9), rcond=None)[0][:3].T


def _is_spm(image: Header, values: np.ndarray) -> bool:
    """SPM's fields have the shape of ITK's, but hold positions: they keep a head's proportions."""
    if re.search("mapping|deformation field", image.maker):
        return True
    named, slope = image.path.name.startswith(("y_", "iy_")), _slope(image, values)
    most, _, least = svd(slope).S
    if np.linalg.det(slope) <= 0 or least <= 0.5 * max(most, 1):
        if named:
            warn(f"{image.path}: is named as SPM's fields are, but its values look like ITK's")
        return False
    most, _, least = svd(np.eye(3) + _RAS_TO_LPS[:, None] * slope).S
    if collapses := not named and least < 0.3 * most:
        warn(f"{image.path}: as ITK's offsets it would collapse space; read as SPM's positions")
    return named or collapses


def read_field(path: PathLike) -> tuple[np.ndarray, np.ndarray, str]:
    """Return a field's world positions (X, Y, Z, 3), its affine, and what it was taken for.

    Voxels that map nowhere are marked with NaN, and stay so.
    """
    image = open_field(path)
    field, kind = image.values.reshape(*image.shape[:3], 3), "MRtrix's positions"
    if not np.isfinite(field).all(-1).any():
        raise InputError(f"{path}: the deformation holds no finite position")
    if len(image.shape) == 4:
        # Positions keep a head's proportions and about its size, and offsets do neither.
        if not image.mark and (rank := sum(size > 2 for size in image.shape[:3])):
            most, least = svd(_slope(image, field)).S[[0, rank - 1]]
            if most < 0.4 or least < 0.2 * most:
                raise InputError(
                    f"{image.path}: as positions it would collapse space, so it holds offsets, "
                    "whose axes it does not show; convert this displacement field with MRtrix's "
                    "warpconvert"
                )
    elif not image.mark and _is_spm(image, field):
        kind = "SPM's positions"
    else:
        is_ras = image.intent == "displacement vector"  # as ITK reads them
        field = _voxel_positions(field, image.affine) + field * (1 if is_ras else _RAS_TO_LPS)
        kind = f"ITK's offsets in {'RAS' if is_ras else 'LPS'}"
    return np.asarray(field, "f4"), image.affine, kind


def matrix_file(word: PathLike) -> tuple[Path, bool]:
    """Return the file that a word names, and whether the word asks for its inverse."""
    found = _INVERTED.fullmatch(str(word))
    return (Path(found[1]), found[2] == "1") if found else (Path(word), False)


def is_matrix(word: PathLike) -> bool:
    return format_of(matrix_file(word)[0]) in (".mat", ".tfm", ".txt")


def load_matrix(word: PathLike) -> np.ndarray:
    """Return the pull-back (4, 4) of an affine transform from ANTs or ITK, in our world axes."""
    path, inverted = matrix_file(word)
    raw = read_bytes(path, "matrix")
    try:
        if raw.startswith(b"#Insight Transform"):
            kind, own, fixed = map(str.split, re.findall(r"\n\w+:(.*)", raw.decode()))
            entries = {kind[0]: own, "fixed": fixed}
        else:
            from scipy.io import matlab  # slow to import

            if matlab.matfile_version(BytesIO(raw))[0]:  # later ones may unpack to any size
                raise ValueError("it is newer than MATLAB 4")
            entries = matlab.loadmat(BytesIO(raw))
        (name,) = filter(_AFFINE.fullmatch, entries)
        values = np.array(entries[name], float).reshape(4, 3)
        centre = np.array(entries["fixed"], float).reshape(3)
    except Exception as error:  # SciPy has no one class for a damaged file
        raise InputError(
            f"{path}: is not one affine transform from ANTs or ITK; the matrices of FSL, MRtrix "
            "and SPM must be converted first"
        ) from error
    linear, flip = values[:3], np.diag([*_RAS_TO_LPS, 1])
    with np.errstate(all="ignore"):
        matrix = from_matvec(linear, values[3] + centre - linear @ centre)
    check_affine(matrix, path)
    return flip @ (np.linalg.inv(matrix) if inverted else matrix) @ flip


def _goes_with(matrix: Path, warp: Path, ending: str) -> bool:
    """Tell whether ANTs named a matrix and a warp with this `ending` as one result."""
    return matrix.name == warp.name.partition(f"{ending}.nii")[0] + "0GenericAffine.mat"


def transform_files(words: list[PathLike]) -> list[Path]:
    """Return the files of a chain of transforms, once each is sound and their order can be right.

    ANTs lists transforms the other way round, and its names give that away.
    """
    for word in words:
        (load_matrix if is_matrix(word) else open_field)(word)
    files = list(map(matrix_file, words))
    for (first, first_inverted), (second, second_inverted) in pairwise(files):
        if (
            _goes_with(second, first, "1Warp")
            or _goes_with(first, second, "1InverseWarp")
            or (_goes_with(first, second, "1Warp") and first_inverted)
            or (_goes_with(second, first, "1InverseWarp") and not second_inverted)
        ):
            raise InputError(
                f"{first.name} and {second.name} go opposite ways, or are in the order of "
                "antsApplyTransforms; give the matrix and then 1Warp, or 1InverseWarp and then "
                "'[MATRIX,1]'"
            )
    return [file for file, _ in files]
