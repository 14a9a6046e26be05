"""Small products between rows of numbers, for the CPU kernels.

A row is padded with zeros to a multiple of `BLOCK`, so that no loop has a remainder.
"""

from collections.abc import Callable
from typing import Any

import numba
from numpy import ndarray

from dwigeom.ops.lanes import (
    LINE,
    WIDTH,
    fold,
    fold_fours,
    item,
    load,
    load_until,
    loader,
    prefetch,
    repeat,
    store,
    total,
)

BLOCK = 3 * WIDTH
TAPS = 32  # points taken at a time, so that all that they need stays in the first cache
load_tile = loader(TAPS)
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "_nrt": False,  # nothing is allocated, so no time need go on counting references
}
inlined = numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)


def compiled(function: Callable[..., None]) -> Any:
    """Compile on first use, and keep the result beside this file or else in the user's cache."""
    try:
        return numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither can be written
        return numba.njit(nogil=True, **_OPTIONS)(function)


@inlined
def dot(a: ndarray, b: ndarray) -> float:
    summed = repeat(a, 0.0)
    for block in range(0, len(a), BLOCK):
        for part in range(3):  # a fixed count, which the compiler unrolls
            m = block + part * WIDTH
            summed += load(a, m) * load(b, m)
    return total(summed)


@inlined
def blend(out: ndarray, p: float, a: ndarray, q: float, b: ndarray) -> None:
    """out = p·a + q·b."""
    for block in range(0, len(out), BLOCK):
        for part in range(3):
            m = block + part * WIDTH
            store(out, m, p * load(a, m) + q * load(b, m))


@inlined
def add_product(out: ndarray, a: ndarray, b: ndarray) -> None:
    for m in range(0, len(out), WIDTH):
        store(out, m, load(out, m) + load(a, m) * load(b, m))


@inlined
def clear(out: ndarray) -> None:
    for m in range(0, out.size, WIDTH):
        store(out, m, 0.0)


@inlined
def _four_dots(row: ndarray, rows: ndarray, first: int) -> Any:
    size = len(row)
    a = b = c = d = repeat(row, 0.0)
    for block in range(0, size, BLOCK):
        for part in range(3):
            m = block + part * WIDTH
            y, at = load(row, m), first * size + m
            a, b = a + y * load(rows, at), b + y * load(rows, at + size)
            c, d = c + y * load(rows, at + 2 * size), d + y * load(rows, at + 3 * size)
    return fold(fold(a, b), fold(c, d))


@inlined
def _eight_dots(row: ndarray, rows: ndarray, first: int) -> Any:
    return fold_fours(_four_dots(row, rows, first), _four_dots(row, rows, first + 4))


@inlined
def inner(out: ndarray, left: ndarray, right: ndarray) -> None:
    """out = left·rightᵀ, for the first `TAPS` rows of `right`."""
    for j in range(0, TAPS, WIDTH):
        for i in range(len(left)):
            dots = _eight_dots(left[i], right, j)
            if WIDTH == 16:
                dots = fold_fours(dots, _eight_dots(left[i], right, j + 8))
            store(out, i * TAPS + j, dots)
            prefetch(right, (j + WIDTH) * right.shape[1] + LINE * i)


@inlined
def _load_block(rows: ndarray, at: int) -> Any:
    """Return three values. LLVM would take one of three registers apart, lane by lane."""
    return load(rows, at), load(rows, at + WIDTH), load(rows, at + 2 * WIDTH)


@inlined
def _store_block(rows: ndarray, at: int, block: Any) -> None:
    store(rows, at, block[0])
    store(rows, at + WIDTH, block[1])
    store(rows, at + 2 * WIDTH, block[2])


@inlined
def _plus(block: Any, factor: float, other: Any) -> Any:
    return block[0] + factor * other[0], block[1] + factor * other[1], block[2] + factor * other[2]


@inlined
def combine(out: ndarray, factors: ndarray, rows: ndarray, transposed: bool) -> None:
    """Add factors·rows to `out`, or factorsᵀ·rows. A row of `factors` has `TAPS` numbers.

    A block of four rows of `out` stays in twelve registers, which keeps the multipliers busy.
    """
    size, fours = out.shape[1], len(out) // 4 * 4
    down, across = (1, TAPS) if transposed else (TAPS, 1)
    for i in range(0, fours, 4):
        for m in range(0, size, BLOCK):
            at = i * size + m
            a, b = _load_block(out, at), _load_block(out, at + size)
            c, d = _load_block(out, at + 2 * size), _load_block(out, at + 3 * size)
            for j in range(len(rows)):
                x, n = _load_block(rows, j * size + m), i * down + j * across
                a = _plus(a, item(factors, n), x)
                b = _plus(b, item(factors, n + down), x)
                c = _plus(c, item(factors, n + 2 * down), x)
                d = _plus(d, item(factors, n + 3 * down), x)
            _store_block(out, at, a)
            _store_block(out, at + size, b)
            _store_block(out, at + 2 * size, c)
            _store_block(out, at + 3 * size, d)
    for i in range(fours, len(out)):
        for m in range(0, size, 2 * BLOCK):  # two blocks, or else one twice, for the same reason
            at, other = i * size + m, BLOCK if m + BLOCK < size else 0
            a, b = _load_block(out, at), _load_block(out, at + other)
            for j in range(len(rows)):
                factor = item(factors, i * down + j * across)
                a = _plus(a, factor, _load_block(rows, j * size + m))
                b = _plus(b, factor, _load_block(rows, j * size + m + other))
            _store_block(out, at, a)
            _store_block(out, at + other, b)


@inlined
def read(out: ndarray, source: ndarray, start: int, count: int) -> float:
    """Fill a row with `count` numbers from a flat index, and return its squared length."""
    summed = repeat(out, 0.0)
    for block in range(0, len(out), BLOCK):
        for part in range(3):
            m = block + part * WIDTH
            values = load_until(source, start + m, start + count)
            store(out, m, values)
            summed += values * values
    return total(summed)


@inlined
def copy(out: ndarray, row: ndarray, count: int) -> None:
    """Copy the first `count` numbers of a row."""
    if count < WIDTH:
        for m in range(count):
            out[m] = row[m]
        return
    for m in range(0, count, WIDTH):
        at = min(m, count - WIDTH)
        store(out, at, load(row, at))
