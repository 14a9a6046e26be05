"""The finite groups of rotations that the layers live on.

The group is laid out as V vertices of a solid times the F turns about each, its *fibre*: 12 × 5
for the icosahedron, and 6 × 4 for the middles of the cube's faces. Features are (..., V, F, C).
"""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from dwigeom import geometry
from dwigeom.geometry import check_choice, constant

Group = Literal["icosahedral", "cube"]
_RADIUS = {"icosahedral": 0.6, "cube": 0.85}  # radians: just over half way to the next vertex


class Layout(NamedTuple):
    rotations: Tensor  # (V, F, 3, 3); the first is the identity, and its vertex the pole
    taps: Tensor  # (1 + 2F, 3): the kernel at the pole, its middle and then each ray outwards
    vertices: Tensor  # (V, 3), by distance from the pole


@constant
def layout(group: Group) -> Layout:
    check_choice("group", group, _RADIUS)
    eye = torch.eye(3, dtype=torch.float64)
    if group == "cube":
        elements, vertices = geometry.cube_group(dtype=eye.dtype), torch.cat([eye, -eye])
    else:
        elements = geometry.icosahedral_group(dtype=eye.dtype)
        vertices = geometry.icosahedron(dtype=eye.dtype)
    pole, turns = vertices[0], len(elements) // len(vertices)
    vertices = vertices[(-vertices @ pole).round(decimals=6).argsort(stable=True)]
    angle = 2 * math.pi / turns
    fibre = geometry.rotation_matrix(angle * eye.new_tensor(range(turns)).outer(pole))

    # To each vertex by the smallest rotation in the group, which has the largest trace.
    arrives = vertices @ (elements @ pole).T > 0.999
    trace = elements.diagonal(0, 1, 2).sum(1).round(decimals=6)
    section = elements[trace.where(arrives, -2).argmax(1)]

    # The kernel has one ray for each turn, with a tap half way out and a tap at the end.
    rays = fibre @ nn.functional.normalize(geometry.log(pole, vertices[1]), dim=0)
    steps = _RADIUS[group] * torch.stack([rays / 2, rays], 1).flatten(0, 1)
    taps = torch.cat([pole[None], geometry.exp(pole, steps)])
    return Layout(section[:, None] @ fibre, taps, vertices)


def group_elements(group: Group = "icosahedral") -> Tensor:
    """Return the group's elements, in the order of the layers' features.

    Args:
        group: "icosahedral", with V = 12 and F = 5, or "cube", with V = 6 and F = 4.

    Returns:
        Rotations (V, F, 3, 3), as float64.
    """
    return layout(group).rotations.clone()


def kernel_points(group: Group = "icosahedral", *, transported: bool = False) -> Tensor:
    """Return where `Lift` reads a signal: a small star at each vertex.

    The group moves the star from the first vertex to the others.

    Args:
        group: "icosahedral", with V = 12 and F = 5, or "cube", with V = 6 and F = 4.
        transported: move the star by parallel transport along the shortest arc, as the bundle CNN
            does.

    Returns:
        Unit vectors (V, 1 + 2F, 3), as float64.
    """
    rotations, taps, vertices = layout(group)
    moves = rotations[:, 0].clone()
    if transported:  # no arc to the last vertex is the shortest, so there the group's move stays
        axes = torch.linalg.cross(vertices[:1], geometry.log(vertices[:1], vertices[:-1]))
        moves[:-1] = geometry.rotation_matrix(axes)
    return taps @ moves.mT
