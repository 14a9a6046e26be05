"""Transforms on disk: the fields of MRtrix, ITK and SPM, and ITK's matrices."""

import io
import re
from pathlib import Path

import numpy as np

from dwigeom.io.atomic import PathLike
from dwigeom.io.errors import InputError, warn
from dwigeom.io.gradients import voxel_axes
from dwigeom.io.header import Header, check_affine
from dwigeom.io.images import WRITTEN, ending_of, mark_of, open_image, read_values, write_image
from dwigeom.io.nifti import FORMS_DISAGREE
from dwigeom.io.tables import read_bytes

_RAS_TO_LPS = np.array([-1, -1, 1], np.float32)
_AFFINE = re.compile(r"(AffineTransform|MatrixOffsetTransformBase)_(double|float)_3_3")
_INVERTED = re.compile(r"\[\s*(.+?)\s*,\s*([01])\s*\]")  # as ANTs writes it: [FILE,1]


def _voxel_positions(shape: tuple[int, ...], affine: np.ndarray) -> np.ndarray:
    i, j, k = (np.arange(size)[:, None] * affine[:3, axis] for axis, size in enumerate(shape[:3]))
    return (i + affine[:3, 3])[:, None, None] + j[:, None] + k


def is_sheared(affine: np.ndarray) -> bool:
    """Tell whether a grid's axes are too far from right angles for ITK to hold it."""
    axes = voxel_axes(affine)
    return not np.allclose(axes.T @ axes, np.eye(3), atol=1e-3)


def save_deformation(path: PathLike, positions: np.ndarray, affine: np.ndarray) -> None:
    """Write world `positions` (X, Y, Z, 3) for `mrtransform -warp`."""
    write_image(path, positions.astype(np.float32, copy=False), affine, "positions")


def save_itk_warp(path: PathLike, positions: np.ndarray, affine: np.ndarray) -> None:
    """Write world `positions` as ITK and ANTs want them: offsets (X, Y, Z, 1, 3) in LPS."""
    offsets = (positions - _voxel_positions(positions.shape, affine)).astype(np.float32)
    write_image(path, (offsets * _RAS_TO_LPS)[:, :, :, None], affine, "offsets", "vector")


def open_field(path: PathLike) -> Header:
    """Read the header of a deformation, and refuse by name each kind that we cannot read."""
    if Path(path).suffix.lower() in (".h5", ".hdf5"):
        raise InputError(
            f"{path}: is an ANTs composite transform; split it into a .mat and a warp with "
            "CompositeTransformUtil --disassemble, and give those"
        )
    if is_matrix(path):
        raise InputError(f"{path}: is a matrix and not a field; only `dwigeom apply` takes one")
    image = open_image(path)
    if ending_of(path) not in WRITTEN:
        raise InputError(f"{path}: a deformation must be NIfTI or .mif; convert it")
    if image.shape[3:] not in ((3,), (1, 3)):
        raise InputError(
            f"{path}: has shape {image.shape}, but a deformation is (X, Y, Z, 3) from MRtrix "
            "or (X, Y, Z, 1, 3) from ITK"
        )
    if len(image.shape) == 4 and ("vector" in image.intent or "fnirt" in image.intent):
        raise InputError(
            f"{path}: is marked as offsets ({image.intent}), but must hold positions; "
            "convert it with MRtrix's warpconvert"
        )
    if "nreg_trans" in image.maker:
        raise InputError(f"{path}: is from NiftyReg; convert it to positions of shape (X, Y, Z, 3)")
    if len(image.shape) == 5 and FORMS_DISAGREE in image.doubts and is_sheared(image.affine):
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


def _check_positions(image: Header, values: np.ndarray) -> None:
    """Positions keep a head's proportions and about its size, and offsets do neither."""
    slope = _slope(image, values)
    stretches = np.linalg.svd(slope, compute_uv=False)[: (np.array(image.shape[:3]) > 2).sum()]
    if stretches.size and (stretches.max() < 0.4 or stretches.min() < 0.2 * stretches.max()):
        raise InputError(
            f"{image.path}: as positions it would collapse space, so it holds offsets, whose axes "
            "it does not show; convert this displacement field with MRtrix's warpconvert"
        )


def _is_spm(image: Header, values: np.ndarray) -> bool:
    """SPM's fields have the shape of ITK's, but hold positions: they keep a head's proportions."""
    if re.search("mapping|deformation field", image.maker):
        return True
    named, slope = re.match("i?y_", image.path.name), _slope(image, values)
    as_positions = np.linalg.svd(slope, compute_uv=False)
    as_offsets = np.linalg.svd(np.eye(3) + _RAS_TO_LPS[:, None] * slope, compute_uv=False)
    if not (np.linalg.det(slope) > 0 and as_positions[2] > max(0.5, 0.5 * as_positions[0])):
        if named:
            warn(f"{image.path}: is named as SPM's fields are, but its values look like ITK's")
        return False
    if named:
        return True
    if collapses := as_offsets[2] < 0.3 * as_offsets[0]:
        warn(f"{image.path}: as ITK's offsets it would collapse space; read as SPM's positions")
    return bool(collapses)


def read_field(image: Header) -> tuple[np.ndarray, str]:
    """Return the world positions (X, Y, Z, 3) of an opened field, and what it was taken for."""
    field, kind = read_values(image), "MRtrix's positions"
    if not np.isfinite(field).all(-1).any():
        raise InputError(f"{image.path}: the deformation holds no finite position")
    mark = mark_of(image, field)
    field = field.reshape(*field.shape[:3], 3)
    if len(image.shape) == 5 and not mark and _is_spm(image, field):
        kind = "SPM's positions"
    elif len(image.shape) == 5:
        is_ras = image.intent == "displacement vector"  # as ITK reads them
        field = _voxel_positions(field.shape, image.affine) + field * (1 if is_ras else _RAS_TO_LPS)
        kind = f"ITK's offsets in {'RAS' if is_ras else 'LPS'}"
    elif not mark:
        _check_positions(image, field)
    return field.astype(np.float32, copy=False), kind


def load_deformation(path: PathLike) -> tuple[np.ndarray, np.ndarray]:
    """Return world positions (X, Y, Z, 3) and the affine, from a field of MRtrix, ITK or SPM.

    Voxels that map nowhere are marked with NaN, and stay so.
    """
    image = open_field(path)
    return read_field(image)[0], image.affine


def matrix_file(word: PathLike) -> tuple[Path, bool]:
    """Return the file that a word names, and whether the word asks for its inverse."""
    found = _INVERTED.fullmatch(str(word))
    return (Path(found[1]), found[2] == "1") if found else (Path(word), False)


def is_matrix(word: PathLike) -> bool:
    return matrix_file(word)[0].suffix.lower() in (".mat", ".tfm", ".txt")


def _itk_parameters(raw: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Return the twelve parameters and the centre, from ITK's text or its MATLAB 4 file."""
    if raw.startswith(b"#Insight Transform"):
        pairs = re.findall(r"^(\w+):(.*)$", raw.decode(), re.MULTILINE)
        (kind, own, centre) = (value.split() for _, value in pairs)
        entries = {kind[0]: own, "fixed": centre}
    else:
        from scipy.io import matlab  # slow to import

        if matlab.matfile_version(io.BytesIO(raw))[0] != 0:  # later ones may unpack to any size
            raise ValueError("it is a newer MATLAB file")
        entries = matlab.loadmat(io.BytesIO(raw))
    (name,) = filter(_AFFINE.fullmatch, entries)
    return np.array(entries[name], float).reshape(12), np.array(entries["fixed"], float).reshape(3)


def load_matrix(word: PathLike) -> np.ndarray:
    """Return the pull-back (4, 4) of an affine transform from ANTs or ITK, in our world axes."""
    path, inverted = matrix_file(word)
    raw = read_bytes(path, "matrix")
    try:
        values, centre = _itk_parameters(raw)
    except Exception as error:  # SciPy has no one class for a damaged file
        raise InputError(
            f"{path}: is not one affine transform from ANTs or ITK; the matrices of FSL, MRtrix "
            "and SPM must be converted first"
        ) from error
    matrix, flip = np.eye(4), np.diag([*_RAS_TO_LPS, 1])
    with np.errstate(all="ignore"):
        matrix[:3, :3] = values[:9].reshape(3, 3)
        matrix[:3, 3] = values[9:] + centre - matrix[:3, :3] @ centre
    check_affine(matrix, path)
    return flip @ (np.linalg.inv(matrix) if inverted else matrix) @ flip
