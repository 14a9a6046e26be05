"""The fast form of the steerable convolution: moment sums in space, then matrix products.

Seen from R³, a scalar and the two components of a tangent to the sphere are all scalars, so they
share one product, and the three spatial components share another. Tangents are put in frames
here alone, which saves a third of the arithmetic.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from dwigeom.geometry import at_a_time, check_shape, full_precision, log, recompute, transport
from dwigeom.nn.fields import Fields, gate, join
from dwigeom.nn.steerable.moments import along, of_scalar, of_vector, take

RADIAN = 2.0  # voxels: the scale that makes one length of an offset in position and in direction
_SLAB = 2**24  # numbers in the moment sums of one slab; a larger volume is done in several


class Table(NamedTuple):
    """What all layers need to know of N directions, for each target n and source m."""

    directions: Tensor
    frames: Tensor  # (N, 2, 3): two orthonormal tangents. Any choice gives one result
    weights: Tensor  # (N, N): the window
    squares: Tensor  # (4, N, N): ‖v‖² on each ring
    offset: Tensor  # (N, N, 2, 1): the part of v on the sphere, in the target's frame
    seen: Tensor  # (N, N, 1, 2): ⟨v, ·⟩ in the source's frame
    turn: Tensor  # (N, N, 2, 2): parallel transport between the frames


def neighbours(directions: Tensor) -> tuple[Tensor, Tensor]:
    """Return each source's weight (N, N), and the sign that brings it nearer, for each target.

    The window is cos²θ. It vanishes at 90°, the one place where g′ and −g′ are equally near.
    """
    cosine = directions @ directions.T
    return cosine**2 / (cosine**2).sum(1, keepdim=True), 1 - 2 * (cosine < 0).to(cosine.dtype)


def blocks(rows: list[list[Tensor]]) -> Tensor:
    return torch.cat([torch.cat(row, -1) for row in rows], -2)


@full_precision
def table_of(directions: Tensor) -> Table:
    check_shape("directions", directions, "N", 3)
    eye = directions.new_ones(3).diag()
    first = torch.linalg.cross(directions, eye[directions.abs().argmin(1)])
    first = torch.nn.functional.normalize(first, dim=1)
    frames = torch.stack([first, torch.linalg.cross(directions, first)], 1)
    weights, signs = neighbours(directions)
    near, g = signs[..., None] * directions, directions[:, None]
    t = RADIAN * torch.einsum("nax,nmx->nma", frames, log(g, near))
    carried = transport(near[:, :, None], g[:, None], signs[..., None, None] * frames)
    turn = torch.einsum("nax,nmbx->nmab", frames, carried)
    squares = torch.arange(4, device=t.device)[:, None, None] + t.square().sum(-1)
    return Table(directions, frames, weights, squares, t[..., None], t[:, :, None] @ turn, turn)


def matrices(radial: list[Tensor], table: Table) -> list[Tensor]:
    """Return the matrices from moment sums to the plain and to the spatial outputs.

    Indices: r ring, n target and m source direction, i input and o output, a and b their frames.
    """
    a, b, c, d, e = radial
    t, seen, turn = table.offset, table.seen, table.turn
    ones = t.new_ones(1, 1, 1, 1)

    def block(values: Tensor, tensor: Tensor = ones) -> Tensor:
        return torch.einsum("rnmoi,nmab->rbimaon", values, tensor).flatten(4).flatten(1, 3)

    plain = [
        blocks([[block(a), block(b, t)], [block(c, seen), block(d, turn) + block(e, t * seen)]]),
        torch.cat([block(c[1:]), block(e[1:], t)], -1),
    ]
    spatial = [torch.cat([block(b[1:]), block(e[1:], seen)], -2), block(d), block(e[1:])]
    return [torch.cat([x.flatten(0, 1) for x in parts]) for parts in (plain, spatial)]


def _mix(matrix: Tensor, parts: Tensor) -> Tensor:
    """Apply each direction's `matrix` (N, J, K) to fields (K, ..., C, N)."""
    return torch.einsum("njk,k...n->j...n", matrix, parts)


def _multiply(parts: list[Tensor], matrix: Tensor, keep: slice) -> Tensor:
    """Mix the channels and directions of fields (..., X, Y, Z, C, N), in some planes along X."""
    fields = torch.cat([x[..., keep, :, :, :, :] for x in parts], -2)
    return (fields.flatten(-2) @ matrix).unflatten(-1, (-1, fields.shape[-1]))


def _coupled(
    scalars: Tensor, u: Tensor, g: Tensor, keep: slice, *weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Return what the terms in ⟨Δ, g⟩ add to the scalars, and to the vectors' six components."""
    row, column, eye = g[:, None], g[..., None], g.new_ones(len(g)).diag()
    to_scalars, to_along, to_turn = (weight.kron(eye).T for weight in weights)
    slope = along(u, g, 1)
    stretch = _mix(row, slope)
    forward = _multiply([along(scalars, g, 1), *_mix(row, u)], to_along, keep)
    across = _multiply([slope - _mix(column, stretch)], to_turn, keep)  # at right angles to g
    vectors = torch.cat([_mix(column, forward[None]), across])
    return _multiply([along(scalars, g, 2), *stretch], to_scalars, keep), vectors


def _slab(
    keep: slice, gated: bool, scalars: Tensor, vectors: Tensor, *plan: Tensor
) -> tuple[Tensor, ...]:
    """Convolve a piece of the volume, and return the slices to `keep` along its first axis."""
    directions, frames, to_plain, to_spatial, bias, *coupling = plan
    spatial, tangent = vectors.movedim(-1, 0).split(3)

    # The plain channels are those that R³ sees as scalars: the scalars, and tangents in frames.
    moments = take(of_scalar, torch.cat([scalars, *_mix(frames, tangent)], -2))
    own = take(of_vector, *spatial) if spatial.numel() else []

    # A spatial output reads b·v of the plain channels, and d·I + e·vvᵀ of the spatial ones.
    spatial_out = [
        _multiply(moments[4 + 3 * axis :][:3] + own[3 + 7 * axis :][:7], to_spatial, keep)
        for axis in range(3)
    ]

    # A plain output reads the plain channels ring by ring, and ⟨Δ, ·⟩ of the spatial ones.
    plain_out, count = _multiply(moments[:4] + own[:3], to_plain, keep), spatial_out[0].shape[-2]
    scalars_out, in_frames = plain_out.split([len(bias), 2 * count], -2)
    scalars_out = scalars_out + bias
    tangent_out = _mix(frames.mT, in_frames.unflatten(-2, (2, count)).movedim(-3, 0))
    vectors_out = torch.stack([*spatial_out, *tangent_out])
    if coupling:
        to_scalars, to_vectors = _coupled(scalars, spatial, directions, keep, *coupling)
        scalars_out, vectors_out = scalars_out + to_scalars, vectors_out + to_vectors
    out = Fields(scalars_out, vectors_out.movedim(0, -1))
    return tuple(gate(out) if gated else out)


def convolve(fields: Fields, plan: list[Tensor], gated: bool, dtype: torch.dtype) -> Fields:
    """Convolve in `dtype` and perhaps apply the gate, in slabs that overlap if need be.

    The `plan` is a layer's weights, worked out for one table: the directions and their frames,
    the two `matrices`, the bias, and the weights of any coupling.
    """
    scalars, vectors, *plan = (x.to(dtype) for x in (*fields, *plan))
    size, (to_plain, to_spatial) = scalars.shape[-5], plan[2:4]
    width = len(to_plain) + 3 * len(to_spatial) + 4 * to_plain.shape[1]
    per_plane = width * math.prod(scalars.shape[:-2]) // size
    thickness = max(4, at_a_time(_SLAB, scalars) // per_plane)
    if thickness >= size:
        return Fields(*_slab(slice(None), gated, scalars, vectors, *plan))
    slabs = []
    for start in range(0, size, thickness):
        low = max(start - 1, 0)
        planes = slice(low, start + thickness + 1)
        keep = slice(start - low, start - low + thickness)
        part = scalars[..., planes, :, :, :, :], vectors[..., planes, :, :, :, :, :]
        slabs.append(Fields(*recompute(partial(_slab, keep, gated), *part, *plan)))
    return join(slabs, -5)
