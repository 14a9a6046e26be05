"""The CPU back end: Log, sum and Exp in one pass, with no Log vector stored.

With c = ⟨x, y⟩ and a = w·θ/sin θ, the sum Σ w·Log_y x is Σ a·x less its part along y. So a voxel
costs two small matrix products with its window: one for the cosines, and one for the sum. They
take the window a *tile* of `TAPS` points at a time.

A thread takes one plane of the output at a time. It keeps the k² input lines under one output line
in a *strip*, ordered so that every window is a run of consecutive rows. A step to the next line
replaces only the oldest of them, and the weights are rolled to match.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dwigeom.ops.lanes import LINE, below, item, prefetch, repeat, sqrt, store
from dwigeom.ops.reference import EMPTY, FLOOR, output_shape, stretch_polynomial
from dwigeom.ops.rows import (
    BLOCK,
    TAPS,
    add_product,
    blend,
    clear,
    combine,
    compiled,
    copy,
    dot,
    inlined,
    inner,
    load_tile,
    read,
)

_SINC = np.array([(-1) ** n / math.factorial(2 * n + 1) for n in range(12)])


class _Work(NamedTuple):
    """One thread's memory. A window has J = k³·C_in points, and there are S = G·C_out sums."""

    strip: ndarray  # (W·k²·C_in, M) points, by x, then y's slot, then z, then channel
    scales: ndarray  # 1/length of each, or 0 if it was empty
    rows: ndarray  # (W′, S + bases, M): a line's sums, or their gradients; then the base points
    factors: ndarray  # (S + bases, TAPS): a for each sum; then the cosines, or their gradients
    along: ndarray  # (S,): how much of each sum lay along its base
    stretch: ndarray  # (tiles, bases, TAPS): θ/sin θ
    slope: ndarray  # its derivative by the cosine
    to_bases: ndarray  # (bases, M)
    to_strip: ndarray
    to_weights: ndarray  # laid out like the weights
    spare: ndarray  # (2, M)
    base_of: ndarray  # (S,)
    polynomial: tuple[float, ...]
    weights: ndarray  # (k, tiles, S, TAPS): one copy for each slot that a window can start in
    k: int
    stride: int
    padding: int
    blocks: tuple[int, ...]  # one entry for each block of a row: a tuple's length is in its type


@inlined
def _read_line(work: _Work, x: ndarray, d: int, h: int) -> None:
    """Bring padded line `h` under plane `d` into the strip, as unit vectors."""
    k, (channels, depth, height, width, size) = work.k, x.shape
    y, close = h - work.padding, 2 * np.finfo(x.dtype).eps
    for slot in range(k * channels):
        z, i = d * work.stride + slot // channels - work.padding, slot % channels
        j, real = h % k * k * channels + slot, 0 <= z < depth and 0 <= y < height
        for w in range(-work.padding, width + work.padding):
            row, start = work.strip[j], (((i * depth + z) * height + y) * width + w) * size
            squared = read(row, x, start, size) if real and 0 <= w < width else 0.0
            if abs(squared - 1) <= close:
                work.scales[j] = 1
            elif squared <= EMPTY:
                work.scales[j], row[:size] = 0, size**-0.5
            else:
                work.scales[j] = 1 / np.sqrt(squared)
                blend(row, work.scales[j], row, 0.0, row)
            j += k * k * channels


@inlined
def _ask_ahead(work: _Work, x: ndarray, d: int, h: int, w: int) -> None:
    """Have a little of the next line fetched during each voxel's sums."""
    channels, depth, height, width, size = x.shape
    for i in range(channels):
        for z in range(d * work.stride - work.padding, d * work.stride - work.padding + work.k):
            start = (((i * depth + z) * height + h - work.padding) * width + w * work.stride) * size
            for m in range(0, size, LINE):
                prefetch(x, start + m)


@inlined
def _return_line(work: _Work, to_x: ndarray, d: int, h: int) -> None:
    """Move that line's gradient out of the strip, and back through the scaling to length 1."""
    k, (channels, _, _, width, size) = work.k, to_x.shape
    for slot in range(k * channels):
        z, j = d * work.stride + slot // channels - work.padding, h % k * k * channels + slot
        for w in range(-work.padding, width + work.padding):
            row, to_row, scale = work.strip[j], work.to_strip[j], work.scales[j]
            if scale != 0:  # so it is no padding
                blend(to_row, scale, to_row, -scale * dot(to_row, row), row)
                target = to_x[slot % channels, z, h - work.padding, w]
                for m in range(size):
                    target[m] += to_row[m]
            clear(to_row)
            j += k * k * channels


@inlined
def _stretch(work: _Work, cosines: ndarray, tile: int, back: bool) -> None:
    """Keep θ/sin θ of a tile's cosines, and to go `back` its derivative too."""
    for j in range(0, cosines.size, TAPS):
        c, at = load_tile(cosines, j), tile * cosines.size + j
        half = sqrt(0.5 + 0.5 * below(c, FLOOR, FLOOR, c))
        t, inverse = half + half - 1.0, 1.0 / half
        slope = repeat(c, work.polynomial[0])
        value = slope * t + work.polynomial[1]
        for coefficient in work.polynomial[2:]:
            value, slope = value * t + coefficient, slope * t + value
        value *= inverse
        store(work.stretch, at, value)
        if back:
            slope = (0.5 * slope - 0.25 * value) * inverse * inverse
            store(work.slope, at, below(c, FLOOR, 0.0, slope))


@inlined
def _sums(
    work: _Work, sums: ndarray, window: ndarray, bases: ndarray, roll: int, back: bool
) -> None:
    """Set each of the `sums` to Σ a·x."""
    factors, cosines = work.factors, work.factors[len(sums) :]
    clear(sums)
    for tile in range(len(work.stretch)):
        points, weights = window[tile * TAPS : (tile + 1) * TAPS], work.weights[roll, tile]
        inner(cosines, bases, points)
        kept = tile if back else 0
        _stretch(work, cosines, kept, back)
        for s in range(len(sums)):
            at = kept * cosines.size + item(work.base_of, s) * TAPS
            store(factors, s * TAPS, load_tile(weights, s * TAPS) * load_tile(work.stretch, at))
        combine(sums, factors, points, False)


@inlined
def _tangents(work: _Work, sums: ndarray, bases: ndarray, outputs: int) -> None:
    """Leave the tangent of output o in sums[o], and the factors of its products after it."""
    half_way = (len(sums) - outputs) // 2
    for s in range(len(sums) - 1, -1, -1):
        if s < outputs < len(sums):
            for left in range(s + outputs, outputs + half_way, outputs):
                add_product(sums[s], sums[left], sums[left + half_way])
        base = bases[work.base_of[s]]
        work.along[s] = dot(sums[s], base)
        blend(sums[s], 1.0, sums[s], -work.along[s], base)


@inlined
def _exp_factors(work: _Work, squared: float) -> tuple[float, float, float]:
    """Return cos n, sinc n and (cos n − sinc n)/n², from n²."""
    if squared < 1:  # Taylor's series are quicker here, have no 0/0, and need half P's terms
        slope = sinc = 0.0
        for term in range(len(work.polynomial) // 2 + 1, 0, -1):
            slope = slope * squared + 2 * term * _SINC[term]
            sinc = sinc * squared + _SINC[term - 1]
        return sinc + squared * slope, sinc, slope
    n = math.sqrt(np.float64(squared))
    cos, sinc = math.cos(n), math.sin(n) / n
    return cos, sinc, (cos - sinc) / squared


@inlined
def _exp(work: _Work, out: ndarray, tangent: ndarray, base: ndarray, o: int) -> None:
    squared = dot(tangent, tangent)
    cos, sinc, _ = _exp_factors(work, squared)
    blend(tangent, sinc, tangent, cos, base)
    if squared > 1 or abs(work.along[o]) > 2:  # large terms leave large rounding
        blend(tangent, dot(tangent, tangent) ** -0.5, tangent, 0.0, tangent)
    copy(out, tangent, len(out))


@inlined
def _unproject(
    to_row: ndarray, row: ndarray, along: float, base: ndarray, to_base: ndarray
) -> None:
    """Carry a gradient back through row = u − ⟨u, base⟩·base."""
    part = dot(to_row, base)
    blend(to_base, 1.0, to_base, -along, to_row)
    blend(to_base, 1.0, to_base, -part, row)
    blend(to_row, 1.0, to_row, -part, base)


@inlined
def _to_sums(work: _Work, grad: ndarray, o: int, outputs: int) -> None:
    """Replace the rows of output `o` by their gradients, given that of the output."""
    rows, sums, b = work.rows[0], len(work.along), work.base_of[o]
    base, to_base, first, second = rows[sums + b], work.to_bases[b], work.spare[0], work.spare[1]
    read(first, grad, 0, len(grad))
    cos, sinc, slope = _exp_factors(work, dot(rows[o], rows[o]))
    blend(to_base, 1.0, to_base, cos, first)
    blend(first, sinc, first, slope * dot(first, rows[o]) - sinc * dot(first, base), rows[o])
    _unproject(first, rows[o], work.along[o], base, to_base)
    copy(rows[o], first, len(first))
    half_way = (sums - outputs) // 2
    for left in range(o + outputs, outputs + half_way, outputs):
        right = left + half_way
        clear(work.spare)
        add_product(first, rows[o], rows[right])
        add_product(second, rows[o], rows[left])
        for s, to_row in ((left, first), (right, second)):
            _unproject(to_row, rows[s], work.along[s], base, to_base)
            copy(rows[s], to_row, len(to_row))


@inlined
def _to_window(work: _Work, window: ndarray, to_window: ndarray, roll: int, to_x: bool) -> None:
    """Carry the sums' gradients on to the weights and, if asked, to the points and the bases."""
    rows, factors, sums = work.rows[0], work.factors, len(work.along)
    to_cosines = factors[sums:]
    for tile in range(len(work.stretch)):
        first, last = tile * TAPS, (tile + 1) * TAPS
        weights, to_weights = work.weights[roll, tile], work.to_weights[roll, tile]
        inner(factors, rows[:sums], window[first:last])
        clear(to_cosines)
        for s in range(sums):
            own, shared = s * TAPS, item(work.base_of, s) * TAPS
            to_factor, weight = load_tile(factors, own), load_tile(weights, own)
            stretch = load_tile(work.stretch, tile * to_cosines.size + shared)
            slope = load_tile(work.slope, tile * to_cosines.size + shared)
            store(to_weights, own, load_tile(to_weights, own) + to_factor * stretch)
            store(to_cosines, shared, load_tile(to_cosines, shared) + to_factor * weight * slope)
            store(factors, own, weight * stretch)
        if to_x:
            combine(to_window[first:last], factors, rows, True)
            combine(work.to_bases, to_cosines, window[first:last], False)


@inlined
def _window(work: _Work, w: int, channels: int) -> slice:
    column = work.k * work.k * channels
    return slice(w * work.stride * column, (w * work.stride + work.k) * column)


@compiled
def _plane(work: _Work, x: ndarray, out: ndarray, to_x: ndarray, d: int, back: bool) -> None:
    """Compute plane `d` of `out`; or, going `back`, take that plane as a gradient."""
    padded = BLOCK * len(work.blocks)
    if not (
        padded == work.strip.shape[1] == work.to_strip.shape[1] == work.spare.shape[1]
        and padded == work.rows.shape[2] == work.to_bases.shape[1]
    ):  # never so, but the compiler now knows a row's length, and unrolls every loop along it
        raise AssertionError
    k, stride, channels, rows = work.k, work.stride, len(x), work.rows
    (outputs, _, height, width, _), sums, count = out.shape, len(work.along), len(work.to_bases)
    for h in range(height):
        top, roll = h * stride, h * stride % k
        for line in range(max(top, top + k - stride) if h else 0, top + k):
            _read_line(work, x, d, line)
        centre = ((k // 2 * k + (top + k // 2) % k) * k + k // 2) * channels
        if not back:
            for w in range(width):
                _ask_ahead(work, x, d, top + k, w)
                window = work.strip[_window(work, w, channels)]
                _sums(work, rows[w, :sums], window, window[centre : centre + count], roll, False)
            # In a loop of its own, one voxel's chain of small steps overlaps with the next one's.
            for w in range(width):
                bases = work.strip[_window(work, w, channels)][centre:]
                _tangents(work, rows[w, :sums], bases, outputs)
                for o in range(outputs):
                    _exp(work, out[o, d, h, w], rows[w, o], bases[work.base_of[o]], o)
            continue
        for w in range(width):
            _ask_ahead(work, x, d, top + k, w)
            window, bases = work.strip[_window(work, w, channels)], rows[0, sums:]
            to_window = work.to_strip[_window(work, w, channels)]
            for b in range(count):
                copy(bases[b], window[centre + b], padded)
            _sums(work, rows[0, :sums], window, bases, roll, True)
            _tangents(work, rows[0, :sums], bases, outputs)
            clear(work.to_bases)
            for o in range(outputs):
                _to_sums(work, out[o, d, h, w], o, outputs)
            _to_window(work, window, to_window, roll, to_x.size > 0)
            for b in range(count):
                blend(to_window[centre + b], 1.0, to_window[centre + b], 1.0, work.to_bases[b])
        if to_x.size:
            for line in range(top, top + (min(k, stride) if h < height - 1 else k)):
                _return_line(work, to_x, d, line)


def _workspaces(x: Tensor, weights: Tensor, stride: int, padding: int) -> list[_Work]:
    groups, outputs, channels, k = weights.shape[:4]
    sums, bases, width = groups * outputs, min(outputs, channels), x.shape[4] + 2 * padding
    size, tiles = -(-x.shape[-1] // BLOCK) * BLOCK, -(-(k**3) * channels // TAPS)
    points = width * k * k * channels + TAPS  # `inner` reads past a window
    rolled = x.new_zeros(k, sums, tiles * TAPS)
    for roll in range(k):
        in_order = weights.roll(roll, 4).permute(0, 1, 5, 4, 3, 2)
        rolled[roll, :, : k**3 * channels] = in_order.reshape(sums, -1)
    rolled = rolled.view(k, sums, tiles, TAPS).transpose(1, 2).contiguous()
    shapes = [(points, size), (points,), (width, sums + bases, size), (sums + bases, TAPS), (sums,)]
    shapes += [(tiles, bases, TAPS), (tiles, bases, TAPS), (bases, size), (points, size)]
    shapes += [tuple(rolled.shape), (2, size)]
    shared = (
        np.arange(sums, dtype=np.uint32) % outputs % bases,
        tuple(x.new_tensor(stretch_polynomial(x.dtype)).numpy()),
        rolled.numpy(),
        k,
        stride,
        padding,
        (0,) * (size // BLOCK),
    )
    # Torch aligns its memory to cache lines, and NumPy does not.
    return [
        _Work._make([*(x.new_zeros(shape).numpy() for shape in shapes), *shared])
        for _ in range(torch.get_num_threads())
    ]


def _share(
    job: Callable[[_Work, int, int], None], works: list[_Work], planes: Sequence[tuple[int, int]]
) -> None:
    """Deal planes out to plain threads: numba's own pool does not survive a fork under OpenMP."""

    def run(n: int) -> None:
        for plane in planes[n * len(planes) // len(works) : (n + 1) * len(planes) // len(works)]:
            job(works[n], *plane)

    with ThreadPoolExecutor(len(works)) as pool:
        others = pool.map(run, range(1, len(works)))
        run(0)
        list(others)


def forward(x: Tensor, weights: Tensor, stride: int, padding: int) -> Tensor:
    source = x.numpy(force=True)
    # NumPy asks for huge pages. Touching small ones for the first time costs as much as the sums.
    out = np.empty(output_shape(x, weights, stride, padding), source.dtype)
    nothing = np.empty([0] * 5, source.dtype)
    _share(
        lambda work, b, d: _plane(work, source[b], out[b], nothing, d, False),
        _workspaces(x, weights.detach(), stride, padding),
        [(b, d) for b in range(len(out)) for d in range(out.shape[2])],
    )
    return torch.from_numpy(out)


def backward(
    grad: Tensor, x: Tensor, weights: Tensor, stride: int, padding: int, wanted: bool
) -> tuple[Tensor, Tensor]:
    groups, outputs, channels, k = weights.shape[:4]
    source, given = x.numpy(force=True), grad.numpy(force=True)
    to_x = np.zeros(x.shape if wanted else (len(x), 0, 0, 0, 0, 0), source.dtype)
    works, apart = _workspaces(x, weights.detach(), stride, padding), -(-k // stride)
    for first in range(apart):  # planes this far apart add to no voxel in common
        _share(
            lambda work, b, d: _plane(work, source[b], given[b], to_x[b], d, True),
            works,
            [(b, d) for b in range(len(x)) for d in range(first, grad.shape[2], apart)],
        )
    rolled = torch.from_numpy(np.sum([work.to_weights for work in works], 0)).transpose(1, 2)
    rolled = rolled.flatten(2)[..., : k**3 * channels].reshape(
        k, groups, outputs, k, k, k, channels
    )
    unrolled = torch.stack([part.roll(-roll, 3) for roll, part in enumerate(rolled)]).sum(0)
    to_weights = unrolled.permute(0, 1, 5, 4, 3, 2).contiguous()
    return torch.from_numpy(to_x) if wanted else x.new_empty(0), to_weights
