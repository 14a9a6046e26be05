"""What a gradient table means: its faults, and each program's axes for directions."""

import numpy as np
from nibabel.affines import voxel_sizes

from dwigeom.io.errors import InputError, warn

B0_THRESHOLD = 50.0
TENSOR_VOLUMES = {  # which volume holds each entry of the matrix, for each program
    "mrtrix": np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]]),
    "fsl": np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]]),
    "dipy": np.array([[0, 1, 3], [1, 2, 4], [3, 4, 5]]),
}


def normalised(vectors: np.ndarray) -> np.ndarray:
    """Return vectors (..., 3) of unit length, and zero where they were zero."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-12)


def voxel_axes(affine: np.ndarray) -> np.ndarray:
    """Return the world direction of each voxel axis, as columns."""
    return affine[:3, :3] / voxel_sizes(affine)


def fsl_axes(affine: np.ndarray) -> np.ndarray:
    """Return the matrix that takes an FSL bvec to world axes.

    FSL's vectors lie along the voxel axes, with the first negated if the determinant is positive.
    """
    return voxel_axes(affine) * [-np.sign(np.linalg.det(affine)), 1, 1]


def axes_of(convention: str, affine: np.ndarray) -> np.ndarray:
    """Return the matrix that takes the directions that a program stores to world axes."""
    if convention in ("dipy", "ants"):
        return voxel_axes(affine)
    return fsl_axes(affine) if convention == "fsl" else np.eye(3)


def spans_tensors(directions: np.ndarray) -> bool:
    """Tell whether the directions determine a tensor: six distinct ones, not on one cone."""
    products = (directions[:, :, None] * directions[:, None]).reshape(-1, 9)
    return len(directions) >= 6 and np.linalg.matrix_rank(products, tol=0.02) == 6


def name_volumes(indices: np.ndarray) -> str:
    """Name volumes for a message."""
    listed = ", ".join(map(str, indices[:8])) + ", …" * (len(indices) > 8)
    return f"volume{'s' * (len(indices) > 1)} {listed} (counting from 0)"


def clean_table(
    bvals: np.ndarray, vectors: np.ndarray, source: str, b0_threshold: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return b-values, vectors and the indices of the volumes that they describe.

    At b = 0 both the value and the vector become exactly zero.
    """
    if bvals.max() > 1e6:
        raise InputError(
            f"{source}: b-values up to {bvals.max():g} look like s/m²; "
            "divide them by 1e6 to get s/mm²"
        )
    weighted = bvals > b0_threshold
    if not weighted.any() and 0.1 <= bvals.max() <= 20:
        raise InputError(
            f"{source}: has only b = 0 volumes, unless b-values up to {bvals.max():g} are in "
            "ms/µm²; if so, multiply them by 1000 to get s/mm²"
        )
    vectors = np.where(weighted[:, None], vectors, 0).clip(-1e6, 1e6)
    lengths = np.linalg.norm(vectors, axis=1)
    for part, wrong, fault in (
        ("b-value", ~(bvals >= 0), "negative or not a number"),
        ("direction", np.isnan(lengths), "not a number"),
        ("direction", lengths > 30, "far too long for one"),
    ):
        if wrong.any():
            raise InputError(f"{source}: the {part} of {name_volumes(*wrong.nonzero())} is {fault}")
    if (trace := weighted & (lengths < 1e-6)).any():
        if lengths.max() < 1e-6:
            raise InputError(f"{source}: all its directions are zero")
        warn(
            f"{source}: left out {name_volumes(*trace.nonzero())}: "
            "a b-value with no direction marks a trace image"
        )
    if (scaled := weighted & ~trace & (np.abs(lengths - 1) > 0.01)).any():
        warn(
            f"{source}: the direction of {name_volumes(*scaled.nonzero())} is not of unit length, "
            "so b was multiplied by its squared length"
        )
        bvals = np.where(scaled, bvals * lengths**2, bvals)
        weighted = bvals > b0_threshold
    kept = np.flatnonzero(~trace)
    bvals, vectors = (bvals * weighted)[kept], normalised(vectors * weighted[:, None])[kept]
    check_table(bvals, vectors, source)
    return bvals, vectors, kept


def check_table(bvals: np.ndarray, bvecs: np.ndarray, source: str) -> None:
    """Refuse a table from which no attenuation or no tensor can be computed."""
    weighted = bvals > 0
    if weighted.all():
        raise InputError(f"{source}: has no b = 0 volume; the lowest b-value is {bvals.min():g}")
    if not weighted.any():
        raise InputError(f"{source}: has only b = 0 volumes")
    if not spans_tensors(bvecs[weighted]):
        raise InputError(
            f"{source}: has fewer than six independent directions "
            f"in its {weighted.sum()} weighted volumes"
        )
