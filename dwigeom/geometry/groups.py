"""The finite rotation groups of the cube and the icosahedron."""

import math

import torch
from torch import Tensor

from dwigeom.geometry.conventions import constant
from dwigeom.geometry.motions import rotation_matrix

_GOLDEN = (1 + math.sqrt(5)) / 2


@constant
def _generate(axis: tuple[float, float, float], fold: int) -> Tensor:
    """Close a `fold`-fold turn about `axis`, and the cyclic shift of x, y and z, under products."""
    eye = torch.eye(3, dtype=torch.float64)
    turn = rotation_matrix(eye.new_tensor(axis) * 2 * math.pi / (fold * math.hypot(*axis)))
    elements = [eye]
    for element in elements:  # grows while it is walked
        for product in (turn @ element, element.roll(1, 0)):
            if (torch.stack(elements) - product).abs().amax((1, 2)).min() > 1e-6:
                elements.append(product)
    group = torch.stack(elements)
    return torch.where((group - group.round()).abs() < 1e-9, group.round() + 0.0, group)


def cube_group(
    *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> Tensor:
    """Return the 24 rotations that map a voxel grid to itself.

    Args:
        dtype: of the result; by default torch's.
        device: of the result.

    Returns:
        (24, 3, 3), the identity first.
    """
    return _generate((0, 0, 1), 4).to(device, dtype or torch.get_default_dtype(), copy=True)


def icosahedral_group(
    *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> Tensor:
    """Return the 60 rotations that permute `icosahedron()`.

    Args:
        dtype: of the result; by default torch's.
        device: of the result.

    Returns:
        (60, 3, 3), the identity first. Twelve of them are also rotations of the cube.
    """
    return _generate((0, 1, _GOLDEN), 5).to(device, dtype or torch.get_default_dtype(), copy=True)


def icosahedron(
    *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> Tensor:
    """Return the icosahedron's vertices: the cyclic shifts of (0, ±1, ±golden ratio).

    Args:
        dtype: of the result; by default torch's.
        device: of the result.

    Returns:
        Unit vectors (12, 3).
    """
    corners = [[0, y, z * _GOLDEN] for y in (1, -1) for z in (1, -1)]
    rectangle = torch.tensor(corners, dtype=dtype, device=device) / math.hypot(1, _GOLDEN)
    return torch.cat([rectangle.roll(shift, 1) for shift in range(3)])


def cayley_table(group: Tensor) -> Tensor:
    """Return the multiplication table of a finite group.

    Args:
        group: rotations (G, 3, 3) that are closed under multiplication.

    Returns:
        Indices (G, G) such that `group[table[i, j]]` is `group[i] @ group[j]`.

    Examples:
        >>> cayley_table(cube_group())[0, :5]
        tensor([0, 1, 2, 3, 4])
    """
    trace, table = torch.einsum("iab,jbc,kac->ijk", group, group, group).max(-1)
    if not table.is_meta and trace.min() < 3 - 1e-4:
        raise ValueError(f"these {len(group)} rotations are not closed under multiplication")
    return table
