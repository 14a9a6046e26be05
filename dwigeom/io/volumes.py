"""Finding the volumes of a scan that are not what its table says.

Everything here works on a thin sample of the head's voxels. A volume's level is the logarithm of
its mean there, so a gain adds to it.
"""

import math
from dataclasses import replace

import numpy as np

from dwigeom.io.errors import InputError, warn
from dwigeom.io.gradients import name_volumes
from dwigeom.io.scan import Scan
from dwigeom.shells import Shell

_STEP = 0.1  # in level, between two b = 0 volumes: more than a scanner drifts
_ODD = 0.25  # in level, from a volume's fellows: more than a brain's fibres can explain
_LEEWAY = 0.05  # in correlation


def _alike(first: np.ndarray, second: np.ndarray) -> float:
    """Return the correlation of two pictures, and 0 if one is blank."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.corrcoef(first.ravel(), second.ravel())[0, 1])


def _sample(scan: Scan) -> np.ndarray | None:
    """Return some of the voxels (x, y, z, N), unless the scan is too small to judge."""
    # An odd stride meets both halves of interleaved slices.
    stride = 2 * round(math.cbrt(scan.data[..., 0].size / 40_000) / 2 - 0.25) + 1
    sample = scan.data[::stride, ::stride, ::stride].astype(float)
    return sample if sorted(scan.data.shape[:3])[1] >= 16 else None


def _main(scan: Scan) -> Shell:
    return min(scan.shells, key=lambda shell: abs(math.log(shell.b / 1000)))


def _head(sample: np.ndarray, shell: Shell) -> np.ndarray | None:
    """Return the voxels (P, N) of the head, unless this is no picture of something in air."""
    picture = sample[..., shell.volumes].mean(-1)
    head = picture > 0.4 * np.percentile(picture, 99)
    axis = np.argmax(picture.shape)
    smoothness = _alike(np.delete(picture, 0, axis), np.delete(picture, -1, axis))
    return sample[head] if head.sum() > 200 and head.mean() < 0.9 and smoothness > 0.5 else None


def lacks_a_head(scan: Scan) -> bool:
    return (sample := _sample(scan)) is not None and _head(sample, _main(scan)) is None


def _maps(b0s: np.ndarray, trace: np.ndarray) -> np.ndarray:
    """Tell which b = 0 volumes (n, P) have another contrast, given a shell's mean (P,).

    A true one over that mean is nearly the same in all tissue, and much larger in fluid. So the
    volume that is most like this is trusted, and each other must resemble it more than it does
    the maps that a scanner makes of it.
    """
    decays = np.log(b0s.clip(1e-3 * trace) / trace)
    low, middle, high = np.percentile(decays, [10, 50, 97], axis=1)
    true = np.argmin(middle - low + 10 * (high - middle < 0.2) + 10 * (middle < 0))
    derived = decays[true], np.exp(-decays[true]), trace
    own = np.array([_alike(b0, b0s[true]) for b0 in b0s])
    rival = np.array([max(_alike(b0, other) for other in derived) for b0 in b0s])
    # A phantom of one material has no contrast to be alike in, but its volumes hardly differ.
    unrelated = (own < 0.3) & ((decays - decays[true]).std(1) > 0.2)
    return unrelated | (rival > (own + _LEEWAY).clip(0.3))


def _is_dropout(levels: np.ndarray, b0: int, start: int, step: float, shells: list[Shell]) -> bool:
    """Tell if one dark b = 0 volume explains a step better than a run that has its own shells.

    Only the signal's decay can tell, which in a brain grows about as the b-value to the 0.65.
    """
    before = [shell for shell in shells if shell.volumes[-1] < start]
    after = [shell for shell in shells if shell.volumes[0] >= start]
    if step > 0 or not before or not after or len(before) + len(after) < len(shells):
        return False
    first, second = (levels[b0] - step - np.median(levels[x[0].volumes]) for x in (before, after))
    expected = first * (after[0].b / before[0].b) ** 0.65
    return abs(second - expected) < abs(second + step - expected)


def _gains(levels: np.ndarray, b0s: np.ndarray, shells: list[Shell]) -> np.ndarray:
    """Return each volume's gain over the first run's, as a level.

    The b = 0 volumes say how large a step is. It is believed if it also brings the volumes of
    each shell closer together, and it starts where it does that best.
    """
    members = [shell.volumes for shell in shells]
    gains, weighted, begun = np.zeros_like(levels), np.concatenate(members), 0

    def misfit(step: float, start: int, end: int) -> float:
        even = levels - gains - step * (np.arange(len(levels)) >= start)
        groups = [even[group[group < end]] for group in (b0s, *members)]
        return sum(np.abs(x - np.median(x)).clip(0, abs(step)).sum() for x in groups if len(x))

    def has_signal(start: int, end: int) -> bool:
        return any((weighted >= start) & (weighted < end))

    firsts = np.flatnonzero(np.abs(np.diff(levels[b0s])) > _STEP) + 1
    for first, end in zip(firsts, [*b0s[firsts[1:]], len(levels)], strict=False):
        even = (levels - gains)[b0s]
        step = np.median(even[first:][b0s[first:] < end]) - np.median(even[:first])
        starts = range(b0s[first], b0s[first - 1], -1)
        start = min(starts, key=lambda start: round(misfit(step, start, end), 6))
        is_run = abs(step) > _STEP and has_signal(begun, start) and has_signal(start, end)
        if (b0s[first:] < end).sum() == 1:
            is_run &= not _is_dropout(levels - gains, b0s[first], start, step, shells)
        if is_run and misfit(step, start, end) < misfit(step, end, end):
            gains[start:] += step
            begun = start
    return gains


def _departures(levels: np.ndarray) -> np.ndarray:
    """Return how far each level of a shell is from the usual one, and zero if that is not far."""
    gaps = levels - np.sort(levels)[len(levels) // 2]
    # A cord or a phantom, whose fibres all run one way, is far darker along them.
    limit = max(
        _ODD if len(levels) > 7 else 1.2, 8 * np.quantile(np.abs(gaps), 0.4, method="lower")
    )
    if (bright := gaps > limit).mean() > 0.25:  # then it is the others that have lost signal
        gaps -= np.median(gaps[bright])
    return gaps * (np.abs(gaps) > limit)


def _faults(scan: Scan, main: Shell, head: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return the volumes that have each fault, and the gain of every volume as a level."""
    b0s = scan.b0_volumes
    levels = np.log(head.mean(0).clip(1e-4 * head[:, main.volumes].mean()))
    weighted = np.flatnonzero(scan.bvals)
    beside = weighted[np.searchsorted(weighted, b0s).clip(max=len(weighted) - 1)]
    dark = levels[b0s] < levels[beside] - _ODD
    derived = ~dark & _maps(head[:, b0s].T, head[:, main.volumes].mean(1))
    faults = {"is marked as b = 0, but has other contrast, as a derived map has": b0s[derived]}
    gaps, gains, true = np.zeros_like(levels), np.zeros_like(levels), b0s[~dark & ~derived]
    gaps[b0s[dark]] = -1
    if len(true):
        levels -= (gains := _gains(levels, true, scan.shells))
        # Between two levels, the one that tissue would have is the usual one.
        own, expected = levels[true], np.median(levels[main.volumes]) + 8e-4 * main.b
        own -= own[np.abs(own - np.median([*own, expected])).argmin()]
        gaps[true] = own * (np.abs(own) > _ODD)
    for shell in scan.shells:
        gaps[shell.volumes] = _departures(levels[shell.volumes])
    faults["is far darker than its b-value allows"] = np.flatnonzero(gaps < 0)
    faults["is far brighter than its b-value allows"] = np.flatnonzero(gaps > 0)
    return faults, gains


def screened(scan: Scan, numbers: np.ndarray) -> Scan:
    """Even out the runs of a scan, in place, and exclude its false volumes.

    Each finding is a warning, which calls the volumes by their `numbers` in the file.
    """
    if (sample := _sample(scan)) is None:
        return scan
    low, high = np.percentile(sample[..., scan.b0_volumes], [1, 99])
    if low < -0.5 * high:
        raise InputError(f"{scan.name}: is as often negative as a phase image; give the magnitude")
    if (head := _head(sample, main := _main(scan))) is None:
        return scan
    faults, gains = _faults(scan, main, head)
    for start in np.flatnonzero(np.diff(gains)) + 1:
        warn(
            f"{scan.name}: its gain changes by a factor of "
            f"{math.exp(gains[start] - gains[start - 1]):.2f} at {name_volumes(numbers[[start]])}, "
            "as between two joined runs; evened out by their b = 0 volumes"
        )
    for volume in np.flatnonzero(gains):
        scan.data[..., volume] *= math.exp(-gains[volume])
    usable = scan.usable
    for fault, volumes in faults.items():
        if not len(volumes):
            continue
        usable[volumes], each = False, "each of " * (len(volumes) > 1)
        said = f"{scan.name}: {each}{name_volumes(numbers[volumes])} {fault}"
        try:
            scan = replace(scan, excluded=~usable)
        except InputError as error:
            raise InputError(
                f"{said}, and no fit can do without it; if it is sound, pass --trust-volumes"
            ) from error
        warn(f"{said}; left out of fits")
    return scan
