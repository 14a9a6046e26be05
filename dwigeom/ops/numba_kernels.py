"""The CPU's kernel, in numba: Log, sum and Exp in one pass, with no Log vector stored.

With c = ⟨x, y⟩ and a = w·θ/sin θ, the sum Σ w·Log_y x is Σ a·x less its part along y. So a voxel
costs two small matrix products with its window: one for the cosines, and one for the sum. They
take the window a *tile* of `TILE` points at a time. Each point is one SIMD vector.

A call computes one plane of the output. It keeps the k² input lines under one output line in a
*line buffer*, ordered so that every window is a run of consecutive points. A step to the next line
replaces only the oldest of them, and the weights are rolled to match.

A name `d_x` is the gradient of the loss with respect to `x`. `cpu.py` lays out the arguments.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from dwigeom.ops import simd
from dwigeom.ops.reference import EMPTY, FLOOR
from dwigeom.ops.simd import TILE, dot, inlined

BLOCK = 3 * simd.WIDTH  # a point is padded with zeros to a multiple of this
_SINC = np.array([(-1) ** n / math.factorial(2 * n + 1) for n in range(12)])
_blocks, _numbers = simd.splitter(BLOCK), simd.splitter(1)


class Workspace(NamedTuple):
    """What one thread works with. A voxel has S = (1 + 2·rank)·C_out sums, and B base points."""

    k: int
    stride: int
    padding: int
    rank: int
    outputs: int
    polynomial: tuple[float, ...]
    base_of: ndarray  # (S,)
    uniform: ndarray  # (M,)
    scales: ndarray  # 1/length of each point of `lines`, or 0 if it was empty
    # The elements of these are points,
    lines: ndarray  # (W·k²·C_in,): the line buffer, by x, then y's slot, then z, then channel
    d_lines: ndarray
    sums: ndarray  # (S + B,): a voxel's sums, or their gradients; then its base points
    # and of these, a number for each point of a tile.
    weights: ndarray  # (k, tiles, S): one copy for each slot that a window can start in
    d_weights: ndarray
    factors: ndarray  # (S + B,): a for each sum; then the gradients of the cosines
    stretch: ndarray  # (tiles, B): θ/sin θ
    slope: ndarray  # its derivative by the cosine


@inlined
def _add_matmul(out: ndarray, factors: ndarray, points: ndarray) -> None:
    """Add factors·points to `out`.

    A block of four rows of `out` stays in twelve registers, which keeps the multipliers busy.
    """
    target, source, fours = _blocks(out), _blocks(points), len(out) // 4 * 4
    for i in range(0, fours, 4):
        for m in range(target.shape[1]):
            a, b, c, d = target[i, m], target[i + 1, m], target[i + 2, m], target[i + 3, m]
            for j in range(len(points)):
                x = source[j, m]
                a, b = a + factors[i, j] * x, b + factors[i + 1, j] * x
                c, d = c + factors[i + 2, j] * x, d + factors[i + 3, j] * x
            target[i, m], target[i + 1, m], target[i + 2, m], target[i + 3, m] = a, b, c, d
    for i in range(fours, len(out)):
        total = out[i]
        for j in range(len(points)):
            total += factors[i, j] * points[j]
        out[i] = total


@inlined
def _project(vector: Any, base: Any) -> Any:
    return vector - dot(vector, base) * base


@inlined
def _move_line(work: Workspace, x: ndarray, front: int, line: int, backward: bool) -> None:
    """Bring a padded line of the k planes from `front` on into the buffer, as unit vectors.

    Going `backward`, take that line's gradient out of the buffer, and add it to `x`.
    """
    k, padding, (channels, depth, height, width, _) = work.k, work.padding, x.shape
    for slot in range(k * channels):
        z, y, j = front + slot // channels, line - padding, line % k * k * channels + slot
        for w in range(-padding, width + padding):
            inside = 0 <= z < depth and 0 <= y < height and 0 <= w < width
            voxel, unit = x[slot % channels, z, y, w], work.lines[j]
            point = simd.load(voxel, unit) if inside else 0.0
            if backward:
                if work.scales[j] != 0:  # so it is no padding
                    simd.store(voxel, point + work.scales[j] * _project(work.d_lines[j], unit))
                work.d_lines[j] = 0.0
            elif dot(point, point) <= EMPTY:
                work.scales[j], work.lines[j] = 0, simd.load(work.uniform, unit)
            else:
                scale = 1 / np.sqrt(dot(point, point))
                work.scales[j], work.lines[j] = scale, scale * point
            j += k * k * channels


@inlined
def _stretch(work: Workspace, cosine: Any) -> Any:
    """Return θ/sin θ and its derivative by the cosine."""
    half = simd.sqrt(0.5 + 0.5 * simd.where_less(cosine, FLOOR, FLOOR, cosine))
    t, inverse = half + half - 1.0, 1.0 / half
    value, slope = work.polynomial[0], 0.0
    for coefficient in work.polynomial[1:]:
        value, slope = value * t + coefficient, slope * t + value
    value *= inverse
    slope = (0.5 * slope - 0.25 * value) * inverse * inverse
    return value, simd.where_less(cosine, FLOOR, 0.0, slope)


@inlined
def _sums(work: Workspace, window: ndarray, roll: int, backward: bool) -> None:
    """Set each sum to Σ a·x. To go `backward`, keep every tile's stretch and slope."""
    count = len(work.base_of)
    work.sums[:count] = 0.0
    for tile in range(len(work.stretch)):
        points, stretch = window[tile * TILE :][:TILE], work.stretch[tile * backward]
        for b in range(len(stretch)):
            stretch[b] = simd.matvec(points, work.sums[count + b])
        for b in range(len(stretch)):  # in a loop of its own, one polynomial overlaps the next
            stretch[b], slope = _stretch(work, stretch[b])
            if backward:
                work.slope[tile, b] = slope
        for s in range(count):
            work.factors[s] = work.weights[roll, tile, s] * stretch[work.base_of[s]]
        _add_matmul(work.sums[:count], _numbers(work.factors), points)


@inlined
def _sums_backward(
    work: Workspace, window: ndarray, d_window: ndarray, d_bases: ndarray, roll: int, needs_x: bool
) -> None:
    """Carry the sums' gradients on to the weights and, if asked, to the points and the bases."""
    count, factors = len(work.base_of), work.factors
    d_cosines = factors[count:]
    for tile in range(len(work.stretch)):
        points = window[tile * TILE :][:TILE]
        d_cosines[:] = 0.0
        for s in range(count):
            factors[s] = simd.matvec(points, work.sums[s])
        for s in range(count):  # one loop would run out of registers
            d_factor, b = factors[s], work.base_of[s]
            weight, stretch = work.weights[roll, tile, s], work.stretch[tile, b]
            work.d_weights[roll, tile, s] += d_factor * stretch
            d_cosines[b] += d_factor * weight * work.slope[tile, b]
            factors[s] = weight * stretch
        if needs_x:
            _add_matmul(d_window[tile * TILE :][:TILE], _numbers(factors).T, work.sums)
            _add_matmul(d_bases, _numbers(d_cosines), points)


@inlined
def _exp_factors(work: Workspace, squared: float) -> tuple[float, float, float]:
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
def _project_backward(grad: Any, vector: Any, base: Any, d_base: Any) -> Any:
    """Return the gradient of the vector that was projected, and `d_base` with its share added."""
    d_base -= dot(vector, base) * grad + dot(grad, base) * _project(vector, base)
    return _project(grad, base), d_base


@inlined
def _output(work: Workspace, out: ndarray, o: int, d_bases: ndarray, backward: bool) -> None:
    """Turn the sums of output o into the point `out`.

    Going `backward`, take `out` as a gradient, and replace those sums by their gradients.
    """
    sums, b, apart = work.sums, work.base_of[o], work.rank * work.outputs
    base, total = sums[len(work.base_of) + b], sums[o]
    for r in range(work.rank):
        left = o + (1 + r) * work.outputs
        total += _project(sums[left], base) * _project(sums[left + apart], base)
    tangent = _project(total, base)
    squared = dot(tangent, tangent)
    cos, sinc, slope = _exp_factors(work, squared)
    if not backward:
        point = cos * base + sinc * tangent
        if squared > 1 or abs(dot(total, base)) > 2:  # large terms leave large rounding
            point *= 1 / np.sqrt(dot(point, point))
        simd.store(out, point)
        return
    grad = simd.load(out, base)
    d_tangent = sinc * grad + (slope * dot(grad, tangent) - sinc * dot(grad, base)) * tangent
    sums[o], d_base = _project_backward(d_tangent, total, base, cos * grad)
    for r in range(work.rank):
        left = o + (1 + r) * work.outputs
        u, v = sums[left], sums[left + apart]
        sums[left], d_base = _project_backward(sums[o] * _project(v, base), u, base, d_base)
        sums[left + apart], d_base = _project_backward(sums[o] * _project(u, base), v, base, d_base)
    d_bases[b] += d_base


@simd.jit
def plane(work: Workspace, x: ndarray, out: ndarray, d_x: ndarray | None, d: int) -> None:
    """Compute plane `d` of `out`; or, given `d_x`, take that plane as a gradient.

    An empty `d_x` asks for the weights' gradient alone. Each direction is compiled by itself.
    """
    work = simd.borrow(work)
    k, stride, channels, bases = work.k, work.stride, len(x), work.sums[len(work.base_of) :]
    front, column, (height, width) = d * stride - work.padding, k * k * channels, out.shape[2:4]
    for h in range(height):
        top, roll = h * stride, h * stride % k
        for line in range(max(top, top + k - stride) if h else 0, top + k):
            _move_line(work, x, front, line, False)
        centre = ((k // 2 * k + (top + k // 2) % k) * k + k // 2) * channels
        for w in range(width):
            for i in range(channels):  # have a little of the next line fetched meanwhile
                for z in range(front, front + k):
                    simd.prefetch(x[i, z, top + k - work.padding, w * stride], bases[0])
            span = slice(w * stride * column, (w * stride + k) * column)
            window, d_window = work.lines[span], work.d_lines[span]
            d_bases = d_window[centre:][: len(bases)]
            for b in range(len(bases)):
                bases[b] = window[centre + b]
            _sums(work, window, roll, d_x is not None)
            for o in range(work.outputs):
                _output(work, out[o, d, h, w], o, d_bases, d_x is not None)
            if d_x is not None:
                _sums_backward(work, window, d_window, d_bases, roll, d_x.size > 0)
        if d_x is not None and d_x.size:
            for line in range(top, top + (min(k, stride) if h < height - 1 else k)):
                _move_line(work, d_x, front, line, True)


with suppress(RuntimeError):  # if neither this folder nor the user's cache can be written
    plane.enable_caching()
