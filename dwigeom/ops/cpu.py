"""The CPU back end: it lays out the arguments of `numba_kernels.py`, and runs that on threads."""

from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from dwigeom.ops.numba_kernels import BLOCK, Workspace, plane
from dwigeom.ops.reference import output_shape, stretch_polynomial
from dwigeom.ops.simd import TILE, as_vectors


def _run(
    x: Tensor, weights: Tensor, stride: int, padding: int, out: ndarray, d_x: ndarray | None
) -> ndarray:
    """Fill and return `out`; or, given `d_x`, take `out` as a gradient and return the weights'."""
    groups, outputs, channels, k = weights.shape[:4]
    source, size, window = x.numpy(force=True), x.shape[-1], channels * k**3
    sums, bases, tiles = groups * outputs, min(outputs, channels), -(-window // TILE)
    points = (x.shape[4] + 2 * padding) * k * k * channels + TILE  # `matvec` reads past a window
    padded = size + -size % BLOCK

    def zeros(*shape: int) -> ndarray:
        return x.new_zeros(shape).numpy()  # torch aligns its memory to cache lines, unlike NumPy

    # For each roll of the line buffer, the place in a window where each weight meets its point.
    order = np.arange(window).reshape(k, k, k, channels).T
    places = np.stack([np.roll(order, -roll, 2).ravel() for roll in range(k)])
    index = np.arange(k)[:, None], places // TILE, slice(None), places % TILE
    tiled = zeros(k, tiles, sums, TILE)
    tiled[index] = weights.numpy(force=True).reshape(sums, window).T
    d_tiled = zeros(torch.get_num_threads(), *tiled.shape)
    workspaces = [
        Workspace(
            k,
            stride,
            padding,
            rank=groups // 2,
            outputs=outputs,
            polynomial=tuple(stretch_polynomial(x.dtype).astype(source.dtype)),
            base_of=np.arange(sums, dtype=np.uint32) % outputs % bases,
            uniform=zeros(size) + size**-0.5,
            scales=zeros(points),
            lines=as_vectors(zeros(points, padded)),
            d_lines=as_vectors(zeros(points, padded)),
            sums=as_vectors(zeros(sums + bases, padded)),
            weights=as_vectors(tiled),
            d_weights=as_vectors(own),
            factors=as_vectors(zeros(sums + bases, TILE)),
            stretch=as_vectors(zeros(tiles, bases, TILE)),
            slope=as_vectors(zeros(tiles, bases, TILE)),
        )
        for own in d_tiled
    ]

    def compute(work: Workspace, planes: ndarray) -> None:
        for b, d in planes:
            plane(work, source[b], out[b], None if d_x is None else d_x[b], d)

    apart = 1 if d_x is None else -(-k // stride)  # planes this far apart add to no voxel in common
    # These are plain threads: numba's own pool does not survive a fork under OpenMP.
    with ThreadPoolExecutor(len(workspaces)) as pool:
        for first in range(apart):
            planes = list(product(range(len(x)), range(first, out.shape[2], apart)))
            shares = np.array_split(planes, len(workspaces))
            others = pool.map(compute, workspaces[1:], shares[1:])
            compute(workspaces[0], shares[0])
            list(others)
    return out if d_x is None else d_tiled.sum(0)[index].sum(0).T.copy()


def forward(x: Tensor, weights: Tensor, stride: int, padding: int) -> Tensor:
    # NumPy asks for huge pages. Touching small ones for the first time costs as much as the sums.
    out = np.empty(output_shape(x, weights, stride, padding), x.numpy(force=True).dtype)
    return torch.from_numpy(_run(x, weights, stride, padding, out, None))


def backward(
    grad: Tensor, x: Tensor, weights: Tensor, stride: int, padding: int, needs_x: bool
) -> tuple[Tensor, Tensor]:
    given = grad.numpy(force=True)
    d_x = np.zeros(x.shape if needs_x else (len(x), 0, 0, 0, 0, 0), given.dtype)
    d_weights = _run(x, weights, stride, padding, given, d_x)
    return torch.from_numpy(d_x), torch.from_numpy(d_weights).view_as(weights)
