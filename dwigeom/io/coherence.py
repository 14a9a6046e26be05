"""Checking a gradient table against the anatomy: a fibre should point along its continuation."""

from dataclasses import dataclass, field, replace
from itertools import permutations, product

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


def _wins(first: np.ndarray, second: np.ndarray) -> bool:
    error = (first - second).std() / len(first) ** 0.5
    return first.mean() > max(_MARGIN * second.mean(), second.mean() + _SURE * error)


def _candidates(affine: np.ndarray, axes: Axes) -> list[GradientCheck]:
    """Return the table as it is, and then each usual fault. A tilted scan has twice as many."""
    own, other = axes_of(axes, affine), axes_of("world" if axes == "fsl" else "fsl", affine)
    meanings = {"": own}
    if np.abs(own.T @ other).max(0).min() < np.cos(np.radians(10)):
        meanings[f"it is in {'world' if axes == 'fsl' else 'voxel'} axes"] = other
    found = []
    for (mix_up, frame), (order, signs) in product(meanings.items(), _WAYS):
        names = ["-" * (sign < 0) + "xyz"[k] for k, sign in zip(order, signs, strict=True)]
        moved = [name for axis, name in enumerate("xyz") if order[axis] != axis]
        swap = f"{' and '.join(moved)} are swapped" if len(moved) == 2 else "x, y and z are cycled"
        flips = (f"{name[1]} is flipped" for name in names if "-" in name)
        fault = ", and ".join(filter(None, (mix_up, swap * bool(moved), *flips)))
        remedy = ", ".join(names) + ", in the other kind of table" * bool(mix_up)
        matrix = frame * signs @ np.eye(3)[list(order)] @ np.linalg.inv(own)
        found.append(GradientCheck(fault or None, remedy, 1.0, matrix))
    return found


class _Tissue:
    """A coarse sample of a scan's tissue, scaled to an adult's size.

    Attributes:
        inside: (X, Y, Z).
        edges: (3, 3), a voxel's as columns.
        lags: (3,) steps that pass at least two of the scan's own voxels.
        decays: (P, N), each voxel's log signal less its isotropic part.
        design: (N, 9), which takes a tensor to such decays.
    """

    def __init__(self, scan: Scan) -> None:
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
        for axis in np.flatnonzero(np.array(inside.shape) > 8):  # motion makes the rim anisotropic
            inside &= np.roll(inside, 1, axis) & np.roll(inside, -1, axis)

        b, g = scan.bvals[volumes] / scan.bvals[volumes].mean(), scan.bvecs[volumes]
        isotropic = np.stack([b**0, b], 1)[:, : 1 + (np.ptp(b) > 0.2)]
        rest = np.eye(len(b)) - isotropic @ np.linalg.pinv(isotropic)
        decays = -np.log(np.fmax(sample[inside], 0.1 * mean[inside, None])) @ rest.astype("f4")
        decays -= decays.sum(0) / max(len(decays), 1)  # a volume's own gain is no fibre
        products = (g[:, :, None] * g[:, None] - np.eye(3) / 3).reshape(-1, 9)
        self.design = rest @ (b[:, None] * products)
        self.inside, self.decays, self.affine = inside, decays, scan.affine
        self.edges, self.lags = scan.affine[:3, :3] * strides / scale, 1 + (strides == 1)

    def shared(self) -> tuple[float, float]:
        """Return the anisotropy's correlation two voxels apart, and a tensor's share of that.

        Voxels share no noise. The share is 0 for what any table would explain by chance.
        """
        numbers = np.full(self.inside.shape, -1)
        numbers[self.inside] = range(len(self.decays))
        shifted = (np.roll(numbers, self.lags[axis], axis) for axis in (0, 1))
        pairs = np.hstack([np.stack([numbers, other]).reshape(2, -1) for other in shifted])
        pairs = pairs[:, (pairs >= 0).all(0) & (pairs[0] != pairs[1])]
        here, there = self.decays[pairs[:, :: pairs.shape[1] // 20_000 + 1]]
        covariance, chance = here.T @ there, 5 / (len(self.design) - 1)
        total = max(covariance.trace(), 1e-6)
        explained = (self.design @ np.linalg.pinv(self.design, 1e-6) @ covariance).trace() / total
        share = (explained - chance) / (1 - chance) if chance < 0.6 else 1.0
        return total / (np.square(here).sum() + 1e-4 * here.size + 1e-3), share

    def coherences(self, checks: list[GradientCheck]) -> np.ndarray | None:
        """Return (tables, seeds): how alike a seed's tensor is to those that its fibre leads to."""
        tensors = self.decays @ np.linalg.pinv(self.design, 1e-6).T.astype("f4")
        sizes, voxels = np.linalg.norm(tensors, axis=1), np.argwhere(self.inside)
        to_voxels = np.linalg.inv(self.edges)
        margin = np.ceil(_STEPS.max() * np.linalg.norm(to_voxels, axis=1))
        seeds = np.flatnonzero(((voxels >= margin) & (voxels < self.inside.shape - margin)).all(1))
        seeds = seeds[sizes[seeds] > np.quantile(sizes[seeds], 0.75)] if len(seeds) else seeds
        if len(seeds := seeds[:: len(seeds) // _SEEDS + 1]) < _FEWEST:
            return None
        tensors /= np.hypot(sizes, np.median(sizes[seeds]))[:, None]
        volume = np.zeros((self.inside.size, 9), "f4")
        volume[self.inside.ravel()] = tensors
        fibres = np.linalg.eigh(tensors[seeds].reshape(-1, 3, 3))[1][..., -1]
        scores = []
        # A change of table turns all fibres alike, so only the way that we step is different.
        for check in checks:
            ends = np.rint(voxels[seeds] + _STEPS * (fibres @ (to_voxels @ check.matrix).T)).astype(
                int
            )
            found = volume.take(np.ravel_multi_index(ends.T, self.inside.shape, "clip"), 0)
            scores.append(np.square(np.einsum("pki,pi->pk", found, tensors[seeds]).clip(0)).mean(1))
        return np.array(scores)

    def judged(self, axes: Axes) -> tuple[GradientCheck, float] | None:
        """Return the most coherent table, and its lead over all that are unlike it, if sure."""
        checks = _candidates(self.affine, axes)
        if (scores := self.coherences(checks)) is None:
            return None
        scores[len(_WAYS) :] /= _MARGIN  # the rarer fault must be the plainer
        means = scores.mean(1).clip(1e-30)
        best = 1 + means[1:].argmax()
        gain = means[best] / means[0]
        best = best if _wins(scores[best], scores[0]) else 0
        # Two tables are unlike if they are 55° apart.
        unlike = [abs(np.vdot(check.matrix, checks[best].matrix)) < 2.1 for check in checks]
        rival = (means * unlike).argmax()
        lead = means[best] / means[rival] if _wins(scores[best], scores[rival]) else 1.0
        return replace(checks[best], gain=float(gain)), lead

    def is_noise(self) -> bool:
        is_coarse = np.linalg.norm(self.edges, axis=0).min() > _COARSEST
        if is_coarse or len(self.decays) < _FEWEST or self.shared()[0] > _FIBROUS:
            return False
        # Under heavy noise, some way of stepping still finds more than the others.
        scores = self.coherences(_candidates(self.affine, "fsl"))
        return scores is None or not _wins(scores[scores.mean(1).argmax()], scores.mean(0))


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
    if (tissue := _Tissue(scan)).is_noise():
        raise InputError(f"{scan.name}: has no anisotropy to check the table by")
    if not (found := tissue.judged(axes)):
        raise InputError(f"{scan.name}: its brain is too thin to check the gradients by")
    return found[0]


def lacks_fibres(scan: Scan) -> bool:
    """Tell whether a scan's anisotropy is only noise, as that of air or a phantom is."""
    return _Tissue(scan).is_noise()


def with_sound_table(scan: Scan, axes: Axes = "fsl") -> Scan:
    """Mend a table whose fault is clear, and refuse one that is wrong in some other way."""
    if scan.checked:
        return scan
    tissue = _Tissue(scan)
    correlation, share = tissue.shared()
    check, lead = tissue.judged(axes) or (None, 1.0)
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
