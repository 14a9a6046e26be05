"""Fitting a `StudyUNet` to a study: its voxels, shells and outputs, from the facts of each row."""

from typing import Any, NamedTuple

import numpy as np
import torch

from dwigeom.datasets.targets import Values
from dwigeom.geometry import stable_order
from dwigeom.io import InputError, Scan
from dwigeom.io.errors import warn
from dwigeom.io.gradients import axes_of
from dwigeom.models.migration import Tables
from dwigeom.models.targets import Axes, Fodfs
from dwigeom.signal.attenuation import nearest_shells, shell_harmonics, usable_shells

_MISFIT = 0.1  # in correlation: what the right convention may leave unexplained


class Facts(NamedTuple):
    """What the network's options depend on, of one row."""

    bvals: list[float]
    directions: int  # of its poorest shell
    voxel_size: float  # that it would have the U-Net take
    outputs: tuple[Any, ...]
    percentiles: np.ndarray | None  # (101, K), of a continuous target
    misfits: dict[str, float]
    is_sparse: bool


def _misfits(scan: Scan, target: Values) -> dict[str, float]:
    """Tell how badly an oriented target would follow the signal, if each program had written it.

    In the right convention, each harmonic of order 2 correlates with the signal's own and with no
    other. The trace of their correlations is then the largest in any axes: the nuclear norm.
    """
    values, (shell,) = torch.from_numpy(target.values[target.known]), nearest_shells(scan, [2000])
    signal = shell_harmonics(scan, scan.brain, [shell], [shell.b], 6, values, 2)[
        target.known, 0, 1:
    ]
    kind, misfits = Axes if len(target.names) == 3 else Fodfs, {}
    scales = ((float(values.abs().mean()),) * 5,)
    for program in kind.programs:
        axes = values.new_tensor(axes_of(program, target.affine))
        codes = kind(target.names, scales, program).encode(values, axes)[:, 1:6].to(signal)
        products = codes.T @ signal / (codes.norm() * signal.norm() + 1e-9)
        misfits[program] = float(torch.linalg.svdvals(products).sum() - products.trace().abs())
    if min(misfits.values()) > _MISFIT:
        raise InputError(
            f"its target follows its fibres in the convention of none of {', '.join(misfits)}"
        )
    return misfits


def _is_sparse(brain: np.ndarray, labels: np.ndarray) -> bool:
    """Tell whether classes were painted on some slices alone, so that 0 cannot be a background."""
    marked = np.zeros_like(brain)
    marked[brain] = labels > 0
    for axis in range(3) if len(np.unique(labels[labels > 0])) > 1 else ():
        ours, whole = (x.swapaxes(0, axis) for x in (marked, brain))
        is_thin = (ours[1:] & ours[:-1]).sum() < 0.2 * ours.sum()
        touched = whole[ours.any((1, 2))].sum()
        if is_thin or (ours.sum() > 0.8 * touched and touched < 0.7 * whole.sum()):
            return True
    return False


def facts_of(scan: Scan, target: Values, options: Tables) -> Facts:
    kind, values, misfits = options["target"], target.values[target.known], {}
    if kind in ("fodfs", "axes"):
        values, misfits = np.linalg.norm(values, axis=1, keepdims=True), _misfits(scan, target)
    bvals = [float(round(shell.b)) for shell in usable_shells(scan)]
    volume = scan.brain.sum() * np.prod(scan.voxel_size)
    return Facts(
        bvals,
        min(len(shell.volumes) for shell in nearest_shells(scan, options["bvals"] or bvals)),
        max(min(scan.voxel_size), np.cbrt(volume / options["voxels"])),
        tuple(np.unique(values).astype(int)) if kind == "classes" else target.names,
        None if kind in ("classes", "masks") else np.percentile(values, range(101), 0),
        misfits,
        kind == "classes"
        and bool(target.known.all())
        and _is_sparse(scan.brain, target.values[:, 0]),
    )


def options_for(training: list[Facts], everyone: list[Facts], options: Tables) -> Tables:
    """Return what the `training` rows decide. The others tell only numbers and conventions."""
    shells, directions, sizes, (outputs, *_), percentiles, _, sparse = zip(*training, strict=True)
    fewest = sorted(x for x in shells if len(x) == min(map(len, shells)))
    if not options["bvals"] and len(fewest) < len(shells):
        warn(f"{len(fewest)} training scans have only {len(fewest[0])} shells; no more are used")
    found = {
        "bvals": options["bvals"] or tuple(fewest[len(fewest) // 2]),
        "voxel_size": options["voxel_size"] or round(float(np.median(sizes)), 4),
        "order": min(options["order"], stable_order(min(directions))),
        "unlabelled": options["unlabelled"],
    }
    if options["target"] == "classes":
        if found["unlabelled"] is None and np.mean(sparse) > 0.5:
            warn(
                "the labels are painted on some slices alone, so 0 is taken as unlabelled; "
                "if it is the background, set model.unlabelled = -1"
            )
            found["unlabelled"] = 0
        numbers = {number for row in everyone for number in row.outputs} - {found["unlabelled"]}
        if len(outputs := tuple(map(str, sorted(numbers)))) < 2:
            raise InputError("the labels must hold at least two classes inside the brain")
    elif percentiles[0] is not None:
        pooled = np.concatenate(percentiles)
        scales = np.quantile(pooled, [0, 0.1, 0.5, 0.9, 1], 0).T
        # A density is nearly zero in most voxels, and its scale is that of its tail.
        tail = scales[:, 2] + (np.quantile(pooled, 0.985, 0) - scales[:, 2]) / 5
        scales[:, 3] = scales[:, 3].clip(tail)
        found["scales"] = tuple(tuple(float(f"{x:.4g}") for x in row) for row in scales)
    if worst := {key: max(row.misfits[key] for row in everyone) for key in everyone[0].misfits}:
        worst["mrtrix"] -= 0.005  # on some grids, two programs would have written the same
        best = options["convention"] or min(worst, key=worst.__getitem__)
        if worst.get(best, 1) > _MISFIT:
            raise InputError(f"the targets' directions are not all in the convention of {best}")
        found |= {"convention": best, "target": "axes" if len(outputs) == 3 else "fodfs"}
    return found | {"outputs": outputs}
