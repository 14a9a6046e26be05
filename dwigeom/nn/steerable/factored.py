"""The fast form of the steerable convolution: moment sums in space, then matrix products.

Seen from R³, a scalar and the two components of a tangent to the sphere are all scalars, so they
share one product, and the three spatial components share another. Tangents are put in frames
here alone, which saves a third of the arithmetic.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from dwigeom.geometry import log, transport
from dwigeom.nn.fields import Fields, join
from dwigeom.nn.steerable.moments import along, first_moments, rings, second_moments
from dwigeom.warp.recompute import at_a_time, recompute

RADIAN = 2.0  # voxels: the scale that makes one length of an offset in position and in direction
_SLAB = 2**24  # numbers in the moment sums of one slab; a larger volume is done in several


class Plan(NamedTuple):
    """A layer's weights, worked out for one table."""

    directions: Tensor
    frames: Tensor
    to_plain: Tensor
    to_spatial: Tensor
    bias: Tensor
    coupling: list[Tensor]


def neighbours(directions: Tensor) -> tuple[Tensor, Tensor]:
    """Return each source's weight (N, N), and the sign that brings it nearer, for each target.

    The window is cos²θ. It vanishes at 90°, the one place where g′ and −g′ are equally near.
    """
    cosine = directions @ directions.T
    return cosine**2 / (cosine**2).sum(1, keepdim=True), 1 - 2 * (cosine < 0).to(cosine.dtype)


def blocks(rows: list[list[Tensor]]) -> Tensor:
    return torch.cat([torch.cat(row, -1) for row in rows], -2)


def _frames(directions: Tensor) -> Tensor:
    """Return two orthonormal tangents (N, 2, 3) at each direction. Any choice gives one result."""
    eye = torch.eye(3, dtype=directions.dtype, device=directions.device)
    first = torch.linalg.cross(directions, eye[directions.abs().argmin(1)])
    first = torch.nn.functional.normalize(first, dim=1)
    return torch.stack([first, torch.linalg.cross(directions, first)], 1)


def matrices(radial: Callable[[Tensor], list[Tensor]], directions: Tensor) -> list[Tensor]:
    """Return the frames, and the matrices from moment sums to the plain and the spatial outputs.

    Indices: r ring, n target and m source direction, i input and o output, a and b their frames.
    """
    (weights, signs), frames = neighbours(directions), _frames(directions)
    near, g = signs[..., None] * directions, directions[:, None]
    t = RADIAN * torch.einsum("nax,nmx->nma", frames, log(g, near))
    carried = transport(near[:, :, None], g[:, None], signs[..., None, None] * frames)
    turn = torch.einsum("nax,nmbx->nmab", frames, carried)
    seen = torch.einsum("nma,nmab->nmb", t, turn)  # ⟨v, ·⟩ in the source's frame
    squares = torch.arange(4, device=t.device)[:, None, None] + t.square().sum(-1)
    a, b, c, d, e = (x * weights[..., None, None] for x in radial(squares))

    def block(values: Tensor, tensor: Tensor | None = None) -> Tensor:
        """(r, n, m, o, i) times (n, m, a, b) gives (r, b·i·m, a·o·n)."""
        values = values.permute(0, 4, 2, 3, 1)[:, None, :, :, None]
        if tensor is not None:
            values = values * tensor.permute(3, 1, 2, 0)[:, None, :, :, None]
        return values.flatten(4).flatten(1, 3)

    t, seen = t[..., None], seen[:, :, None]
    plain = [
        blocks([[block(a), block(b, t)], [block(c, seen), block(d, turn) + block(e, t * seen)]]),
        blocks([[block(c[1:]), block(e[1:], t)]]),
    ]
    spatial = [blocks([[block(b[1:])], [block(e[1:], seen)]]), block(d), block(e[1:])]
    return [frames, *(torch.cat([x.flatten(0, 1) for x in parts]) for parts in (plain, spatial))]


def _dot(parts: Sequence[Tensor], vectors: Tensor) -> Tensor:
    """Return Σₖ partsₖ·vectors[:, k] for fields (X, Y, Z, C, N) and one vector per direction."""
    weights = vectors.T[:, None].repeat(1, parts[0].shape[3], 1)
    total = parts[0] * weights[0]
    for part, weight in zip(parts[1:], weights[1:], strict=True):
        total = torch.addcmul(total, part, weight)
    return total


def _multiply(parts: list[Tensor], keep: slice, matrix: Tensor) -> Tensor:
    """Mix the channels and directions of fields (X, Y, Z, C, N), in the slices to `keep`."""
    count = parts[0].shape[4]
    out = torch.cat([part[keep] if keep.stop else part for part in parts], 3).flatten(3) @ matrix
    return out.unflatten(3, (matrix.shape[1] // count, count))


def _coupled(scalars: Tensor, u: Sequence[Tensor], plan: Plan, keep: slice) -> list[Tensor]:
    """Return what the terms in ⟨Δ, g⟩ add to the scalars, and to each of the six components."""
    g = plan.directions
    eye = torch.eye(len(g), dtype=g.dtype, device=g.device)
    to_scalars, to_along, to_turn = (weight.kron(eye).T for weight in plan.coupling)
    slope = [along(x, g, 1) for x in u] if u[0].numel() else u
    stretch = _dot(slope, g)
    forward = _multiply([along(scalars, g, 1), _dot(u, g)], keep, to_along)
    out = [_multiply([along(scalars, g, 2), stretch], keep, to_scalars)]
    out += [_dot([forward], g[:, axis, None]) for axis in range(3)]
    for axis in range(3):
        across = slope[axis] - _dot([stretch], g[:, axis, None])  # the part at right angles to g
        out.append(_multiply([across], keep, to_turn))
    return out


def _slab(fields: Fields, plan: Plan, keep: slice) -> Fields:
    """Convolve a piece of the volume, and return the slices to `keep` along its first axis."""
    frames, components = plan.frames, fields.vectors.unbind(-1)
    spatial, tangent = components[:3], components[3:]
    has_vectors = fields.vectors.numel() > 0

    # The plain channels are those that R³ sees as scalars: the scalars, and tangents in frames.
    plain, divergence = fields.scalars, []
    if has_vectors:
        in_frames = [_dot(tangent, frame) for frame in frames.unbind(1)]
        plain = torch.cat([plain, *in_frames], 3)
        slopes = [first_moments(spatial[axis], axis) for axis in range(3)]
        divergence = [x + y + z for x, y, z in zip(*slopes, strict=True)]

    # A spatial output reads b·v of the plain channels, and d·I + e·vvᵀ of the spatial ones.
    spatial_out = []
    for axis in range(3):
        own = rings(spatial[axis]) + second_moments(spatial, axis) if has_vectors else []
        moments = first_moments(plain, axis) + own
        spatial_out.append(_multiply(moments, keep, plan.to_spatial))

    # A plain output reads the plain channels ring by ring, and ⟨Δ, ·⟩ of the spatial ones.
    plain_out = _multiply(rings(plain) + divergence, keep, plan.to_plain)
    vector_count = spatial_out[0].shape[3]
    scalars, *in_frames = plain_out.split([len(plan.bias), vector_count, vector_count], 3)
    scalars = scalars + plan.bias[:, None].repeat(1, len(frames))
    tangent_out = [_dot(in_frames, column) for column in frames.unbind(2)]

    out = [scalars, *spatial_out, *tangent_out]
    if plan.coupling:
        extras = _coupled(fields.scalars, spatial, plan, keep)
        out = [part + extra for part, extra in zip(out, extras, strict=True)]
    return Fields(out[0], torch.stack(out[1:]).movedim(0, -1))


def convolve(
    fields: Fields, plan: Plan, then: Callable[[Fields], Fields] | None, dtype: torch.dtype
) -> Fields:
    """Apply a `plan` in `dtype` and a pointwise `then`, in slabs that overlap if need be."""

    # `recompute` follows only the tensors that are arguments, so the plan travels in pieces.
    def slab(keep: slice, *tensors: Tensor) -> tuple[Tensor, ...]:
        scalars, vectors, *parts = (x.to(dtype) for x in tensors)
        out = _slab(Fields(scalars, vectors), Plan._make([*parts[:5], parts[5:]]), keep)
        return tuple(x.to(tensors[0].dtype) for x in (then(out) if then else out))

    parts = (*plan[:5], *plan.coupling)
    size, *face = fields.scalars.shape[:3]
    width = len(plan.to_plain) + 3 * len(plan.to_spatial) + 4 * plan.to_plain.shape[1]
    thickness = max(4, at_a_time(_SLAB, plan.bias) // (width * math.prod(face)))
    if thickness >= size:
        return Fields(*slab(slice(None), *fields, *parts))
    slabs = []
    for start in range(0, size, thickness):
        low = max(start - 1, 0)
        part = (x[low : start + thickness + 1] for x in fields)
        keep = slice(start - low, start - low + thickness)
        slabs.append(Fields(*recompute(partial(slab, keep), *part, *parts)))
    return join(slabs, 0)
