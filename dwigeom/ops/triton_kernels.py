"""The GPU's kernels, in Triton. `cuda.py` lays out their arguments and launches them.

It is attention. With a window's points as the rows of X, and the base points as those of Y::

    C = Y·Xᵀ,   A = W ⊙ θ/sin θ,   sums = A·X less their parts along the bases

A program takes `BLOCK_B` bases, the `BLOCK_R` outputs that share each of them, and a *tile* of
`BLOCK_T` of the points at a time. Each output has `GROUPS` = 1 + 2·rank sums. Every kernel reads a
`slab` (depth, height, width, C_in, BLOCK_M) of unit vectors, padded with zeros to that length.

A name `d_x` is the gradient of the loss with respect to `x`. Triton compiles a kernel again for an
argument that is None, and leaves out the branches that need it.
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
def _repeat(rows, BLOCK_R: tl.constexpr):
    """Turn a row for each base into one for each output."""
    if BLOCK_R > 1:
        rows = tl.broadcast_to(rows[None], (BLOCK_R, rows.shape[0], rows.shape[1]))
        rows = tl.reshape(rows, (BLOCK_R * rows.shape[1], rows.shape[2]))
    return rows


@triton.jit
def _matmul(a, b, MIXED: tl.constexpr):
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
def _sum_repeats(rows, BLOCK_R: tl.constexpr):
    """Add up the rows of each base's outputs."""
    if BLOCK_R > 1:
        rows = tl.sum(tl.reshape(rows, (BLOCK_R, rows.shape[0] // BLOCK_R, rows.shape[1])), axis=0)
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
def _window(v, height, width, steps, BLOCK_M: tl.constexpr):
    """Return where the first point of voxel v's window lies in the slab."""
    z, y, x = v // (height * width), v // width % height, v % width
    point = z.to(tl.int64) * steps[0] + y * steps[1] + x * steps[2]
    return point * BLOCK_M


@triton.jit
def _block_indices(block, bases, BLOCK_B: tl.constexpr, BLOCK_R: tl.constexpr):
    """Return a block's bases, its rows of the padded weights, and the outputs that those are."""
    blocks, n = tl.cdiv(bases, BLOCK_B), tl.arange(0, BLOCK_R * BLOCK_B)[:, None]
    first = block % blocks * BLOCK_B
    repeat, base = block // blocks * BLOCK_R + n // BLOCK_B, first + n % BLOCK_B
    own = tl.minimum(first + tl.arange(0, BLOCK_B)[:, None], bases - 1)  # spare ones weigh nothing
    return own, repeat * blocks * BLOCK_B + base, tl.where(base < bases, repeat * bases + base, -1)


@triton.jit
def _project_backward(d_row, row, along, base):
    """Carry a gradient back through row = u − along·base, to u and to the base."""
    part = _dot(d_row, base)
    return d_row - part * base, -along * d_row - part * row


# Triton would otherwise compile again for each size that is 1 or a multiple of 16.
@triton.jit(do_not_specialize=[0, *range(2, 11)])
def normalise_kernel(
    x, slab, d_x, channels, depth, height, width, size, padding, top, count,
    BLOCK_N: tl.constexpr, BLOCK_M: tl.constexpr,
):  # fmt: skip
    """Fill `slab` from padded plane `top` on; or, given `d_x`, add it to that as a gradient."""
    n = tl.program_id(0) * BLOCK_N + tl.arange(0, BLOCK_N)[:, None]
    m, voxel = tl.arange(0, BLOCK_M)[None, :], n // channels
    line = voxel // (width + 2 * padding)
    z = line // (height + 2 * padding) + top - padding
    y, w = line % (height + 2 * padding) - padding, voxel % (width + 2 * padding) - padding
    inside = (n < count) & (z >= 0) & (z < depth) & (y >= 0) & (y < height) & (w >= 0) & (w < width)
    at = ((((n % channels).to(tl.int64) * depth + z) * height + y) * width + w) * size + m
    point = tl.load(x + at, inside & (m < size), 0.0)
    squared, place = _dot(point, point), slab + n.to(tl.int64) * BLOCK_M + m
    empty = squared <= _EMPTY
    scale = 1 / tl.sqrt(tl.where(empty, size, squared))
    point = scale * tl.where(empty & (m < size), 1.0, point)
    if d_x is not None:
        grad, real = tl.load(place, n < count, 0.0), ~empty & (m < size)
        grad = scale * (grad - _dot(grad, point) * point)
        tl.store(d_x + at, tl.load(d_x + at, real) + grad, real)  # slabs overlap
    else:
        tl.store(place, point, n < count)


@triton.jit(do_not_specialize=[3, *range(6, 13)])
def convolve_kernel(
    slab, weights, offsets, out, d_slab, d_sums,
    outputs, channel_step, bases, size, height, width, centre, steps, taps, sums,
    GROUPS: tl.constexpr, BLOCK_B: tl.constexpr, BLOCK_R: tl.constexpr, BLOCK_T: tl.constexpr,
    BLOCK_M: tl.constexpr, POLYNOMIAL: tl.constexpr, MIXED: tl.constexpr,
):  # fmt: skip
    """Write a voxel of `out`; or, given `d_sums`, take it as a gradient and write the sums'."""
    RANK: tl.constexpr = GROUPS // 2
    v, m = tl.program_id(0), tl.arange(0, BLOCK_M)[None, :]
    window = _window(v, height, width, steps, BLOCK_M)
    own, row, o = _block_indices(tl.program_id(1), bases, BLOCK_B, BLOCK_R)
    base = tl.load(slab + window + ((centre + own) * BLOCK_M + m))

    totals = (tl.zeros((BLOCK_R * BLOCK_B, BLOCK_M), base.dtype),) * GROUPS
    for first in tl.range(0, taps, BLOCK_T, num_stages=2):
        j = first + tl.arange(0, BLOCK_T)
        points = tl.load(slab + window + (tl.load(offsets + j)[:, None] * BLOCK_M + m))
        cosine = _matmul(base, tl.trans(points), MIXED)
        stretch = _repeat(_stretch(cosine, POLYNOMIAL)[0], BLOCK_R)
        added = ()
        for g in tl.static_range(GROUPS):
            weight = tl.load(weights + (g * sums + row) * taps + j[None, :])
            added += (totals[g] + _matmul(weight * stretch, points, MIXED),)
        totals = added

    base, tangent, factors, alongs = _repeat(base, BLOCK_R), totals[0], (), ()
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
    if d_sums is None:
        result = cos * base + sinc * tangent
        tl.store(place, result / tl.sqrt(_dot(result, result)), real)
    else:
        grad = tl.load(place, real, 0.0)
        series = (squared * (1 - squared / 28) / 10 - 1) / 3
        bend = tl.where(small, series, (cos - sinc) / (angle * angle))
        d_sum = sinc * grad + (bend * _dot(grad, tangent) - sinc * _dot(grad, base)) * tangent
        d_sum, d_base = _project_backward(d_sum, tangent, along, base)
        d_base += cos * grad
        place = d_sums + (v.to(tl.int64) * GROUPS * sums + row) * BLOCK_M + m
        tl.store(place, d_sum)
        for g in tl.static_range(2 * RANK):
            partner = factors[(g + RANK) % (2 * RANK)]
            d_factor, d_base_share = _project_backward(d_sum * partner, factors[g], alongs[g], base)
            tl.store(place + (1 + g) * sums * BLOCK_M, d_factor)
            d_base += d_base_share
        if d_slab is not None:
            place = d_slab + window + ((centre + own) * BLOCK_M + m)
            tl.atomic_add(place, _sum_repeats(d_base, BLOCK_R), m < size, "relaxed")


@triton.jit(do_not_specialize=range(6, 13))
def window_gradient_kernel(
    slab, weights, offsets, d_weights, d_slab, d_sums,
    voxels, chunk, bases, size, height, width, centre, steps, taps, sums,
    GROUPS: tl.constexpr, BLOCK_B: tl.constexpr, BLOCK_R: tl.constexpr, BLOCK_T: tl.constexpr,
    BLOCK_M: tl.constexpr, POLYNOMIAL: tl.constexpr, MIXED: tl.constexpr,
):  # fmt: skip
    """Carry the sums' gradient to one tile of weights and points, for a `chunk` of voxels."""
    # Tiles vary fastest, so that programs which run together read the same voxels.
    tile, start = (
        tl.program_id(0) % (taps // BLOCK_T),
        tl.program_id(0) // (taps // BLOCK_T) * chunk,
    )
    j, m = tile * BLOCK_T + tl.arange(0, BLOCK_T), tl.arange(0, BLOCK_M)[None, :]
    own, row, _ = _block_indices(tl.program_id(1), bases, BLOCK_B, BLOCK_R)
    at_points, at_bases = tl.load(offsets + j)[:, None] * BLOCK_M + m, (centre + own) * BLOCK_M + m
    at_weights = row * taps + j[None, :]
    real = m < tl.cdiv(size, 4) * 4  # so that one atomic add can take four numbers

    totals = (tl.zeros((BLOCK_R * BLOCK_B, BLOCK_T), slab.dtype.element_ty),) * GROUPS
    # Three products leave no registers for what the loop could work out beforehand.
    for v in tl.range(start, tl.minimum(start + chunk, voxels), disable_licm=not MIXED):
        window = _window(tl.cast(v, tl.int32), height, width, steps, BLOCK_M)
        base, points = tl.load(slab + window + at_bases), tl.load(slab + window + at_points)
        stretch, slope = _stretch(_matmul(base, tl.trans(points), MIXED), POLYNOMIAL)
        stretch, added = _repeat(stretch, BLOCK_R), ()
        d_stretch = tl.zeros_like(stretch)
        given = d_sums + tl.cast(v, tl.int64) * GROUPS * sums * BLOCK_M + (row * BLOCK_M + m)
        for g in tl.static_range(GROUPS):
            d_factor = _matmul(tl.load(given + g * sums * BLOCK_M), tl.trans(points), MIXED)
            added += (totals[g] + d_factor * stretch,)
            d_stretch += d_factor * tl.load(weights + g * sums * taps + at_weights)
        totals = added
        if d_slab is not None:  # the bases first, which frees the registers of the points
            d_cosine = slope * _sum_repeats(d_stretch, BLOCK_R)
            if MIXED:  # the slope is huge near an antipode
                d_cosine = tl.clamp(d_cosine, -6e4, 6e4)
            d_base = _matmul(d_cosine, points, MIXED)
            tl.atomic_add(d_slab + window + at_bases, d_base, real, "relaxed")
            d_points = _matmul(tl.trans(d_cosine), base, MIXED)
            for g in tl.static_range(GROUPS):
                factor = stretch * tl.load(weights + g * sums * taps + at_weights)
                d_points += _matmul(tl.trans(factor), tl.load(given + g * sums * BLOCK_M), MIXED)
            tl.atomic_add(d_slab + window + at_points, d_points, real, "relaxed")
    for g in tl.static_range(GROUPS):
        tl.atomic_add(d_weights + g * sums * taps + at_weights, totals[g], sem="relaxed")
