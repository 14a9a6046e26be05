"""Checking a gradient table against the anatomy: a fibre should point along its continuation."""

from dataclasses import dataclass, field, replace
from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from dwigeom.io.errors import InputError, warn
from dwigeom.io.gradients import axes_of, normalised, spans_tensors
from dwigeom.io.scan import Scan
from dwigeom.io.sidecars import Axes

NO_FIBRES = "it has no anisotropy but that of noise, so it is no brain, and perhaps a phantom"
_STEPS = np.reshape([-8, -4, 4, 8], (4, 1, 1))  # mm along the fibre, in an adult's head
_COARSEST = 6.0  # mm: larger voxels share too little of a tract to judge by
_SEEDS, _FEWEST = 3000, 200
_MARGIN, _SURE = 1.04, 5.0  # by which a table must win: as a ratio, and in standard errors
_PLAINLY = 1.1  # on real scans the right table wins by 1.19 or more, and a shuffled one seldom
_FIBROUS = 0.1  # a brain's anisotropy correlates by 0.2 to 0.5 with that two voxels away
_FITS = 0.5  # a tensor explains 0.65 to 1 of that with the right table, and seldom 0.45 shuffled
# Flipping all three axes changes nothing, so one flip at a time is enough.
_WAYS = list(product(permutations(range(3)), [(1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1)]))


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


class _Tissue(NamedTuple):
    """A coarse sample of a scan's tissue, scaled to an adult's size."""

    inside: np.ndarray  # (X, Y, Z)
    edges: np.ndarray  # (3, 3), a voxel's as columns
    lags: np.ndarray  # (3,): steps that pass at least two of the scan's own voxels
    decays: np.ndarray  # (P, N): each voxel's log signal, less its isotropic part
    design: np.ndarray  # (N, 9), which takes a tensor to such decays


def _tissue(scan: Scan) -> _Tissue:
    weighted = np.flatnonzero(scan.bvals * scan.usable)
    near = weighted[np.abs(np.log(scan.bvals[weighted] / 1500)) < 0.8]
    volumes = near if spans_tensors(scan.bvecs[near]) else weighted
    volumes = volumes[np.argsort(scan.bvals[volumes].round(-2), kind="stable")]
    volumes = volumes[:48] if spans_tensors(scan.bvecs[volumes[:48]]) else volumes
    scale = min(max(scan.data.shape[:3] * scan.voxel_size) / 180, 1)
    strides = np.maximum(np.rint(3.3 * scale / scan.voxel_size), 1).astype(int)
    box = tuple(slice(None, None, stride) for stride in strides)
    sample = scan.data[box][..., volumes].astype("f4")
    mean = np.nan_to_num(sample.mean(-1))
    inside = mean > 0.3 * np.percentile(mean[::2, ::2], 98)
    if scan.mask is not None:
        inside &= scan.mask[box]
    for axis in np.flatnonzero(np.array(inside.shape) > 8):  # motion paints anisotropy on the rim
        inside &= np.roll(inside, 1, axis) & np.roll(inside, -1, axis)

    b, g = scan.bvals[volumes] / scan.bvals[volumes].mean(), scan.bvecs[volumes]
    isotropic = np.stack([b**0, b], 1)[:, : 1 + (np.ptp(b) > 0.2)]
    rest = np.eye(len(b)) - isotropic @ np.linalg.pinv(isotropic)
    decays = -np.log(np.fmax(sample[inside], 0.1 * mean[inside, None])) @ rest.astype("f4")
    decays -= decays.sum(0) / max(len(decays), 1)  # a volume's own gain is no fibre
    design = rest @ (b[:, None] * (g[:, :, None] * g[:, None] - np.eye(3) / 3).reshape(-1, 9))
    return _Tissue(
        inside, scan.affine[:3, :3] * strides / scale, 1 + (strides == 1), decays, design
    )


def _shared(tissue: _Tissue) -> tuple[float, float]:
    """Return the correlation of the anisotropy two voxels apart, and a tensor's share of that.

    Noise is not shared between voxels. The share is 0 for what any table would explain by chance.
    """
    numbers = np.full(tissue.inside.shape, -1)
    numbers[tissue.inside] = range(len(tissue.decays))
    shifted = (np.roll(numbers, tissue.lags[axis], axis) for axis in (0, 1))
    pairs = np.hstack([np.stack([numbers, other]).reshape(2, -1) for other in shifted])
    pairs = pairs[:, (pairs >= 0).all(0) & (pairs[0] != pairs[1])]
    here, there = tissue.decays[pairs[:, :: pairs.shape[1] // 20_000 + 1]]
    covariance, chance = here.T @ there, 5 / (len(tissue.design) - 1)
    total = max(covariance.trace(), 1e-6)
    explained = (tissue.design @ np.linalg.pinv(tissue.design, 1e-6) @ covariance).trace() / total
    share = (explained - chance) / (1 - chance) if chance < 0.6 else 1.0
    return total / (np.square(here).sum() + 1e-4 * here.size + 1e-3), share


def _coherences(tissue: _Tissue, checks: list[GradientCheck]) -> np.ndarray | None:
    """Return (tables, seeds): how alike each seed's tensor is to those that its fibre leads to."""
    tensors = tissue.decays @ np.linalg.pinv(tissue.design, 1e-6).T.astype("f4")
    sizes, voxels = np.linalg.norm(tensors, axis=1), np.argwhere(tissue.inside)
    to_voxels = np.linalg.inv(tissue.edges)
    margin = np.ceil(_STEPS.max() * np.linalg.norm(to_voxels, axis=1))
    seeds = np.flatnonzero(((voxels >= margin) & (voxels < tissue.inside.shape - margin)).all(1))
    seeds = seeds[sizes[seeds] > np.quantile(sizes[seeds], 0.75)] if len(seeds) else seeds
    if len(seeds := seeds[:: len(seeds) // _SEEDS + 1]) < _FEWEST:
        return None
    tensors /= np.hypot(sizes, np.median(sizes[seeds]))[:, None]
    volume = np.zeros((tissue.inside.size, 9), "f4")
    volume[tissue.inside.ravel()] = tensors
    fibres = np.linalg.eigh(tensors[seeds].reshape(-1, 3, 3))[1][..., -1]
    scores = []
    # A change of table turns all fibres alike, so only the way that we step is different.
    for check in checks:
        ends = np.rint(voxels[seeds] + _STEPS * (fibres @ (to_voxels @ check.matrix).T)).astype(int)
        found = volume.take(np.ravel_multi_index(ends.T, tissue.inside.shape, "clip"), 0)
        scores.append(np.square(np.einsum("pki,pi->pk", found, tensors[seeds]).clip(0)).mean(1))
    return np.array(scores)


def _wins(first: np.ndarray, second: np.ndarray) -> bool:
    error = (first - second).std() / len(first) ** 0.5
    return first.mean() > max(_MARGIN * second.mean(), second.mean() + _SURE * error)


def _describe(order: tuple[int, ...], signs: tuple[int, ...]) -> list[str]:
    moved = [name for axis, name in enumerate("xyz") if order[axis] != axis]
    swap = f"{moved[0]} and {moved[1]} are swapped" if len(moved) == 2 else "x, y and z are cycled"
    flips = [f"{'xyz'[k]} is flipped" for k, sign in zip(order, signs, strict=True) if sign < 0]
    return [swap] * bool(moved) + flips


def _candidates(affine: np.ndarray, axes: Axes) -> list[GradientCheck]:
    """Return the table as it is, and then each usual fault. A tilted scan has twice as many."""
    own, other = axes_of(axes, affine), axes_of("world" if axes == "fsl" else "fsl", affine)
    meanings: list[tuple[np.ndarray, list[str]]] = [(own, [])]
    if np.abs(own.T @ other).max(0).min() < np.cos(np.radians(10)):
        meanings.append((other, [f"it is in {'world' if axes == 'fsl' else 'voxel'} axes"]))
    found = []
    for (frame, mix_up), (order, signs) in product(meanings, _WAYS):
        names = ("-" * (sign < 0) + "xyz"[k] for k, sign in zip(order, signs, strict=True))
        remedy = ", ".join(names) + ", in the other kind of table" * bool(mix_up)
        matrix = frame @ np.diag(signs) @ np.eye(3)[list(order)] @ np.linalg.inv(own)
        fault = ", and ".join(mix_up + _describe(order, signs))
        found.append(GradientCheck(fault or None, remedy, 1.0, matrix))
    return found


def _judged(scan: Scan, tissue: _Tissue, axes: Axes) -> tuple[GradientCheck, float] | None:
    """Return the most coherent table, and how far it leads all that are unlike it, if surely."""
    checks = _candidates(scan.affine, axes)
    if (scores := _coherences(tissue, checks)) is None:
        return None
    scores[len(_WAYS) :] /= _MARGIN  # the rarer fault must be the plainer
    means = scores.mean(1).clip(1e-30)
    best = 1 + means[1:].argmax()
    gain = means[best] / means[0]
    best = best if _wins(scores[best], scores[0]) else 0
    unlike = [abs(np.vdot(check.matrix, checks[best].matrix)) < 2.1 for check in checks]  # by 55°
    rival = (means * unlike).argmax()
    lead = means[best] / means[rival] if _wins(scores[best], scores[rival]) else 1.0
    return replace(checks[best], gain=float(gain)), lead


def check_gradients(scan: Scan, *, axes: Axes = "fsl") -> GradientCheck:
    """Try all 24 ways to swap and flip the table's axes, and find the most coherent.

    From each anisotropic voxel it steps along the fibre, and compares the tensor that it finds
    there. On a tilted scan it also tries the table in the other kind of axes.

    Args:
        scan: a scan of a brain, at least about 25 mm thick.
        axes: those of the table's file: "fsl" for a bvec, and "world" for MRtrix's.

    Returns:
        The fault that was found, if any, and its remedy.
    """
    if _is_noise(scan, tissue := _tissue(scan)):
        raise InputError(f"{scan.name}: has no anisotropy to check the table by")
    if not (found := _judged(scan, tissue, axes)):
        raise InputError(f"{scan.name}: its brain is too thin to check the gradients by")
    return found[0]


def lacks_fibres(scan: Scan) -> bool:
    """Tell whether a scan's anisotropy is only noise, as that of air or a phantom is."""
    return _is_noise(scan, _tissue(scan))


def _is_noise(scan: Scan, tissue: _Tissue) -> bool:
    is_coarse = np.linalg.norm(tissue.edges, axis=0).min() > _COARSEST
    if is_coarse or len(tissue.decays) < _FEWEST or _shared(tissue)[0] > _FIBROUS:
        return False
    # Under heavy noise, some way of stepping still finds more than the others.
    scores = _coherences(tissue, _candidates(scan.affine, "fsl"))
    return scores is None or not _wins(scores[scores.mean(1).argmax()], scores.mean(0))


def with_sound_table(scan: Scan, axes: Axes = "fsl") -> Scan:
    """Mend a table whose fault is clear, and refuse one that is wrong in some other way."""
    if scan.checked:
        return scan
    correlation, share = _shared(tissue := _tissue(scan))
    check, lead = _judged(scan, tissue, axes) or (None, 1.0)
    unfit = correlation > 1.5 * _FIBROUS and share < (_FITS if check else _FITS / 2)
    unclear = check and check.fault and check.gain > _PLAINLY and lead == 1
    if (unfit and lead < _PLAINLY) or (unclear and correlation > _FIBROUS):
        raise InputError(
            f"{scan.name}: its gradient table does not fit its volumes, and no flip or swap "
            "plainly mends it. It may be another scan's, or in another order; "
            "if it is right, pass --trust-gradients"
        )
    if check and check.fault and lead > 1:
        warn(said := f"{scan.name}: its gradient table was corrected, since {check.fault}")
        bvecs = normalised(scan.bvecs @ check.matrix.T)
        scan = replace(scan, bvecs=bvecs, warnings=(*scan.warnings, said))
    return replace(scan, checked=True)
