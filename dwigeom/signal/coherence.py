"""Finding a flipped or swapped gradient axis: a fibre should point along its continuation."""

from dataclasses import dataclass, field
from itertools import permutations, product
from typing import Literal

import numpy as np
import torch

from dwigeom.geometry import Grid, sample
from dwigeom.io import InputError, Scan
from dwigeom.io.gradients import fsl_axes
from dwigeom.signal.mask import masked
from dwigeom.signal.smoothing import fade_rim
from dwigeom.signal.tensors import fit_tensors, fractional_anisotropy, principal_direction

_STEPS = (-8.0, -4.0, 4.0, 8.0)  # mm along the fibre
_SEEDS = 20_000
_MARGIN = 1.02  # by which a change must win
_THINNEST = 30.0  # mm of brain along each axis


@dataclass(frozen=True, eq=False)
class GradientCheck:
    """The result of `check_gradients`.

    Attributes:
        fault: what seems to have happened to the table, such as "y is flipped", or None.
        remedy: the table's components as they should be written, such as "x, -y, z".
        gain: the coherence of the best changed table over that of the table as it is.
        matrix: the same remedy in world axes; `scan.bvecs @ matrix.T` is the mended table.
    """

    fault: str | None
    remedy: str
    gain: float
    matrix: np.ndarray = field(repr=False)


def _describe(order: tuple[int, ...], signs: tuple[int, ...]) -> str:
    moved = [name for axis, name in enumerate("xyz") if order[axis] != axis]
    faults = (
        [f"{moved[0]} and {moved[1]} are swapped" if len(moved) == 2 else "x, y and z are cycled"]
        if moved
        else []
    )
    faults += [
        f"{'xyz'[axis]} is flipped" for axis, sign in zip(order, signs, strict=True) if sign < 0
    ]
    return ", and ".join(faults)


def check_gradients(scan: Scan, *, axes: Literal["fsl", "world"] = "fsl") -> GradientCheck:
    """Try all 24 ways to swap and flip the table's axes, and find the most coherent.

    From each anisotropic voxel it steps along the fibre, and compares the fibre that it finds
    there. `axes` are those of the table's file: "fsl" for a bvec, and "world" for MRtrix's.
    """
    scan, mask = masked(scan)
    if (thinnest := (np.ptp(np.argwhere(mask), axis=0) * scan.voxel_size).min()) < _THINNEST:
        raise InputError(
            f"{scan.name}: {thinnest:.0f} mm of brain is too thin to check the gradients by"
        )
    grid, tensors = Grid(mask.shape, scan.affine), fit_tensors(scan, device="cpu")
    strength = fractional_anisotropy(tensors) * fade_rim(tensors.new_tensor(np.array(mask)), grid)
    fibrous = strength >= max(np.quantile(strength.numpy()[mask], 0.7), 1e-6)
    if not fibrous.any():
        raise InputError(f"{scan.name}: has no anisotropy inside its mask to check the table by")
    fibres = tensors.new_zeros(*mask.shape, 3)
    fibres[fibrous] = principal_direction(tensors[fibrous]) * strength[fibrous, None].sqrt()
    every = max(int(fibrous.sum()) // _SEEDS, 1)
    own, points = fibres[fibrous][::every], grid.points().to(fibres)[fibrous][::every]

    frame = fsl_axes(scan.affine) if axes == "fsl" else np.eye(3)
    # Flipping all three axes changes nothing, so one flip at a time is enough.
    ways = list(product(permutations(range(3)), [(1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1)]))
    matrices = [frame @ np.diag(s) @ np.eye(3)[list(o)] @ np.linalg.inv(frame) for o, s in ways]
    scores = []
    for matrix in matrices:
        # A change of table turns all fibres alike, so only the way that we step is different.
        way = torch.nn.functional.normalize(own @ own.new_tensor(matrix).T)
        ends = points + own.new_tensor(_STEPS)[:, None, None] * way
        scores.append(float((sample(fibres, grid, ends, nearest=True) * own).sum(-1).pow(4).mean()))
    rival = 1 + int(np.argmax(scores[1:]))
    gain = scores[rival] / max(scores[0], 1e-30)
    best = rival if gain > _MARGIN else 0
    remedy = ", ".join(
        "-" * (sign < 0) + "xyz"[axis] for axis, sign in zip(*ways[best], strict=True)
    )
    return GradientCheck(_describe(*ways[best]) or None, remedy, gain, matrices[best])
