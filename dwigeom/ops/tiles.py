"""The GPU's kernels, in Triton. `cuda.py` lays out their arguments and launches them.

It is attention. With a window's points as the rows of X, and the base points as those of Y::

    C = Y·Xᵀ,   A = W ⊙ θ/sin θ,   sums = A·X less their parts along the bases

A *tile* is `BASES` bases, the `REPEATS` outputs that share each of them, and `TAPS` of the points.
Every kernel reads `unit`, a slab (depth, height, width, C_in, LANES) of padded unit vectors.
"""

# mypy: disable-error-code="no-untyped-def,assignment,var-annotated"
# Triton reads a kernel's annotations itself, and only `constexpr` means anything to it.

import triton
import triton.language as tl

from dwigeom.ops import reference

_EMPTY = tl.constexpr(reference.EMPTY)
_FLOOR = tl.constexpr(reference.FLOOR)


@triton.jit
def _dot(a, b):
    return tl.sum(a * b, axis=1, keep_dims=True)


@triton.jit
def _repeat(rows, REPEATS: tl.constexpr):
    """Turn a row for each base into one for each output."""
    if REPEATS > 1:
        rows = tl.broadcast_to(rows[None], (REPEATS, rows.shape[0], rows.shape[1]))
        rows = tl.reshape(rows, (REPEATS * rows.shape[1], rows.shape[2]))
    return rows


@triton.jit
def _product(a, b, MIXED: tl.constexpr):
    TIMES: tl.constexpr = 16 // a.shape[1]
    if a.shape[0] == 1:
        return tl.sum(tl.trans(a) * b, 0, keep_dims=True)
    else:
        if TIMES > 1:  # `tl.dot` wants sums of 16 terms
            a, b = tl.trans(_repeat(tl.trans(a), TIMES)) * (1 / TIMES), _repeat(b, TIMES)
        if a.shape[0] < 8 or a.dtype == tl.float64:  # tensor cores would multiply mostly padding
            return tl.dot(a, b, input_precision="ieee")
        elif MIXED:  # only for training: the sums lie nearly along their bases, and lose 1e-4
            return tl.dot(a.to(tl.float16), b.to(tl.float16))
        else:  # three products in TF32 are about as exact as one in float32
            return tl.dot(a, b, input_precision="tf32x3")


@triton.jit
def _gather(rows, REPEATS: tl.constexpr):
    """Add up the rows of each base's outputs."""
    if REPEATS > 1:
        rows = tl.sum(tl.reshape(rows, (REPEATS, rows.shape[0] // REPEATS, rows.shape[1])), axis=0)
    return rows


@triton.jit
def _stretch(cosine, POLYNOMIAL: tl.constexpr):
    """Return θ/sin θ and its derivative by the cosine."""
    floor = tl.full([], _FLOOR, cosine.dtype)
    square = 0.5 + 0.5 * tl.maximum(cosine, floor)  # of cos(θ/2)
    inverse = tl.rsqrt(square)
    t, value, slope = 2 * square * inverse - 1, tl.zeros_like(cosine), tl.zeros_like(cosine)
    for n in tl.static_range(len(POLYNOMIAL)):
        slope = slope * t + value
        value = value * t + tl.full([], POLYNOMIAL[n], cosine.dtype)
    value *= inverse
    return value, tl.where(cosine < floor, 0.0, (0.5 * slope - 0.25 * value) * inverse * inverse)


@triton.jit
def _window(v, rows, columns, steps, LANES: tl.constexpr):
    """Return where the first point of voxel v's window lies in the slab."""
    z, y, x = v // (rows * columns), v // columns % rows, v % columns
    point = z.to(tl.int64) * steps[0] + y * steps[1] + x * steps[2]
    return point * LANES


@triton.jit
def _rows(block, bases, BASES: tl.constexpr, REPEATS: tl.constexpr):
    """Return a block's bases, its rows of the padded weights, and the outputs that those are."""
    blocks, n = tl.cdiv(bases, BASES), tl.arange(0, REPEATS * BASES)[:, None]
    first = block % blocks * BASES
    repeat, base = block // blocks * REPEATS + n // BASES, first + n % BASES
    own = tl.minimum(first + tl.arange(0, BASES)[:, None], bases - 1)  # spare ones weigh nothing
    return own, repeat * blocks * BASES + base, tl.where(base < bases, repeat * bases + base, -1)


@triton.jit
def _unproject(to_row, row, along, base):
    """Carry a gradient back through row = u − along·base, to u and to the base."""
    part = _dot(to_row, base)
    return to_row - part * base, -along * to_row - part * row


# Triton would otherwise compile again for each size that is 1 or a multiple of 16.
@triton.jit(do_not_specialize=[0, *range(2, 11)])
def normalise(
    x, unit, to_x, channels, depth, height, width, size, padding, top, count,
    POINTS: tl.constexpr, LANES: tl.constexpr, BACK: tl.constexpr,
):  # fmt: skip
    """Fill `unit` from padded plane `top` on; or, going `BACK`, add it as a gradient to `to_x`."""
    n = tl.program_id(0) * POINTS + tl.arange(0, POINTS)[:, None]
    m, voxel = tl.arange(0, LANES)[None, :], n // channels
    line = voxel // (width + 2 * padding)
    z = line // (height + 2 * padding) + top - padding
    y, w = line % (height + 2 * padding) - padding, voxel % (width + 2 * padding) - padding
    inside = (n < count) & (z >= 0) & (z < depth) & (y >= 0) & (y < height) & (w >= 0) & (w < width)
    at = ((((n % channels).to(tl.int64) * depth + z) * height + y) * width + w) * size + m
    point = tl.load(x + at, inside & (m < size), 0.0)
    squared, place = _dot(point, point), unit + n.to(tl.int64) * LANES + m
    empty = squared <= _EMPTY
    scale = 1 / tl.sqrt(tl.where(empty, size, squared))
    point = scale * tl.where(empty & (m < size), 1.0, point)
    if BACK:
        grad, real = tl.load(place, n < count, 0.0), ~empty & (m < size)
        grad = scale * (grad - _dot(grad, point) * point)
        tl.store(to_x + at, tl.load(to_x + at, real) + grad, real)  # slabs overlap
    else:
        tl.store(place, point, n < count)


@triton.jit(do_not_specialize=[3, *range(6, 13)])
def attend(
    unit, weights, offsets, out, to_unit, to_sums,
    outputs, channel_step, bases, size, rows, columns, centre, steps, taps, sums,
    RANK: tl.constexpr, BASES: tl.constexpr, REPEATS: tl.constexpr, TAPS: tl.constexpr,
    LANES: tl.constexpr, POLYNOMIAL: tl.constexpr, MIXED: tl.constexpr,
    BACK: tl.constexpr, TO_X: tl.constexpr,
):  # fmt: skip
    """Write a voxel of `out`; or, going `BACK`, take it as a gradient and write the sums'."""
    v, m = tl.program_id(0), tl.arange(0, LANES)[None, :]
    window = _window(v, rows, columns, steps, LANES)
    own, row, o = _rows(tl.program_id(1), bases, BASES, REPEATS)
    base = tl.load(unit + window + ((centre + own) * LANES + m))

    totals = (tl.zeros((REPEATS * BASES, LANES), base.dtype),) * (1 + 2 * RANK)
    for first in tl.range(0, taps, TAPS, num_stages=2):
        j = first + tl.arange(0, TAPS)
        points = tl.load(unit + window + (tl.load(offsets + j)[:, None] * LANES + m))
        cosine = _product(base, tl.trans(points), MIXED)
        stretch = _repeat(_stretch(cosine, POLYNOMIAL)[0], REPEATS)
        added = ()
        for g in tl.static_range(1 + 2 * RANK):
            weight = tl.load(weights + (g * sums + row) * taps + j[None, :])
            added += (totals[g] + _product(weight * stretch, points, MIXED),)
        totals = added

    base, tangent, factors, alongs = _repeat(base, REPEATS), totals[0], (), ()
    for g in tl.static_range(2 * RANK):
        alongs += (_dot(totals[1 + g], base),)
        factors += (totals[1 + g] - alongs[g] * base,)
    for r in tl.static_range(RANK):
        tangent += factors[r] * factors[RANK + r]
    along = _dot(tangent, base)
    tangent -= along * base

    squared = _dot(tangent, tangent)
    small, angle = squared < 1e-4, tl.sqrt(tl.maximum(squared, 5e-5))
    cos = tl.cos(tl.sqrt(squared))
    sinc = tl.where(small, 1 - squared * (1 - squared / 20) / 6, tl.sin(angle) / angle)
    place = out + (o.to(tl.int64) * channel_step + v) * size + m
    real = (o >= 0) & (o < outputs) & (m < size)
    if not BACK:
        result = cos * base + sinc * tangent
        tl.store(place, result / tl.sqrt(_dot(result, result)), real)
    else:
        grad = tl.load(place, real, 0.0)
        series = (squared * (1 - squared / 28) / 10 - 1) / 3
        bend = tl.where(small, series, (cos - sinc) / (angle * angle))
        to_sum = sinc * grad + (bend * _dot(grad, tangent) - sinc * _dot(grad, base)) * tangent
        to_sum, to_base = _unproject(to_sum, tangent, along, base)
        to_base += cos * grad
        place = to_sums + (v.to(tl.int64) * (1 + 2 * RANK) * sums + row) * LANES + m
        tl.store(place, to_sum)
        for g in tl.static_range(2 * RANK):
            partner = factors[(g + RANK) % (2 * RANK)]
            to_factor, by_factor = _unproject(to_sum * partner, factors[g], alongs[g], base)
            tl.store(place + (1 + g) * sums * LANES, to_factor)
            to_base += by_factor
        if TO_X:
            place = to_unit + window + ((centre + own) * LANES + m)
            tl.atomic_add(place, _gather(to_base, REPEATS), m < size, "relaxed")


@triton.jit(do_not_specialize=range(6, 13))
def distribute(
    unit, weights, offsets, to_weights, to_unit, to_sums,
    voxels, run, bases, size, rows, columns, centre, steps, taps, sums,
    RANK: tl.constexpr, BASES: tl.constexpr, REPEATS: tl.constexpr, TAPS: tl.constexpr,
    LANES: tl.constexpr, POLYNOMIAL: tl.constexpr, MIXED: tl.constexpr, TO_X: tl.constexpr,
):  # fmt: skip
    """Carry the sums' gradient to one tile of the weights and the points, for a `run` of voxels."""
    # Tiles vary fastest, so that programs which run together read the same voxels.
    tile, start = tl.program_id(0) % (taps // TAPS), tl.program_id(0) // (taps // TAPS) * run
    j, m = tile * TAPS + tl.arange(0, TAPS), tl.arange(0, LANES)[None, :]
    own, row, _ = _rows(tl.program_id(1), bases, BASES, REPEATS)
    at_points, at_bases = tl.load(offsets + j)[:, None] * LANES + m, (centre + own) * LANES + m
    at_weights = row * taps + j[None, :]
    real = m < tl.cdiv(size, 4) * 4  # so that one atomic add can take four numbers

    totals = (tl.zeros((REPEATS * BASES, TAPS), unit.dtype.element_ty),) * (1 + 2 * RANK)
    # Three products leave no registers for what the loop could work out beforehand.
    for v in tl.range(start, tl.minimum(start + run, voxels), disable_licm=not MIXED):
        window = _window(tl.cast(v, tl.int32), rows, columns, steps, LANES)
        base, points = tl.load(unit + window + at_bases), tl.load(unit + window + at_points)
        stretch, slope = _stretch(_product(base, tl.trans(points), MIXED), POLYNOMIAL)
        stretch, added = _repeat(stretch, REPEATS), ()
        to_stretch = tl.zeros_like(stretch)
        given = to_sums + tl.cast(v, tl.int64) * (1 + 2 * RANK) * sums * LANES + (row * LANES + m)
        for g in tl.static_range(1 + 2 * RANK):
            to_factor = _product(tl.load(given + g * sums * LANES), tl.trans(points), MIXED)
            added += (totals[g] + to_factor * stretch,)
            to_stretch += to_factor * tl.load(weights + g * sums * taps + at_weights)
        totals = added
        if TO_X:  # the bases first, which frees the registers of the points
            to_cosine = slope * _gather(to_stretch, REPEATS)
            if MIXED:  # the slope is huge near an antipode
                to_cosine = tl.clamp(to_cosine, -6e4, 6e4)
            to_base = _product(to_cosine, points, MIXED)
            tl.atomic_add(to_unit + window + at_bases, to_base, real, "relaxed")
            to_points = _product(tl.trans(to_cosine), base, MIXED)
            for g in tl.static_range(1 + 2 * RANK):
                factor = stretch * tl.load(weights + g * sums * taps + at_weights)
                to_points += _product(tl.trans(factor), tl.load(given + g * sums * LANES), MIXED)
            tl.atomic_add(to_unit + window + at_points, to_points, real, "relaxed")
    for g in tl.static_range(1 + 2 * RANK):
        tl.atomic_add(to_weights + g * sums * taps + at_weights, totals[g], sem="relaxed")
