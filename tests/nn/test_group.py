"""Each layer against its definition, written out element by element."""

import pytest
import torch
from torch.testing import assert_close

from dwigeom import geometry, nn
from dwigeom.nn import spherical

GROUPS = pytest.mark.parametrize("group", ["icosahedral", "cube"])
AXIS = torch.tensor([0.3, -0.5, 0.8], dtype=torch.float64)


def smooth_signal(directions):
    return (directions @ AXIS) ** 4 + directions[..., 0] * directions[..., 1]


@GROUPS
def test_the_elements_are_the_group_and_each_fibre_fixes_its_vertex(group):
    elements, points = nn.group_elements(group), nn.kernel_points(group)
    table = geometry.cayley_table(elements.flatten(0, 1))
    assert len(table[0].unique()) == {"icosahedral": 60, "cube": 24}[group]
    assert_close(elements @ points[0, 0], points[:, :1].expand_as(elements[..., 0]))
    carried = nn.kernel_points(group, transported=True)
    ray = geometry.transport(points[0, 0], points[1, 0], geometry.log(*points[0, :2]))
    assert_close(geometry.log(*carried[1, :2]), ray)


@GROUPS
def test_lift_matches_its_kernel_in_every_pose(group):
    layer, points = nn.Lift(1, 2, group).double(), nn.kernel_points(group)
    wanted = smooth_signal(points[0] @ nn.group_elements(group).mT) @ layer.weight[:, 0].T
    assert_close(layer(smooth_signal(points).view(1, -1)), wanted + layer.bias)


@GROUPS
@pytest.mark.parametrize("neighbours", [False, True])
def test_group_convolution_is_a_sum_over_products(group, neighbours):
    layer, elements = (
        nn.GroupConv(2, 3, group, neighbours=neighbours).double(),
        nn.group_elements(group),
    )
    x = torch.randn(*elements.shape[:2], 2, dtype=torch.float64)
    taps, table = layer.weight.shape[2], geometry.cayley_table(elements.flatten(0, 1))
    wanted = torch.einsum("gsi,ois->go", x.flatten(0, 1)[table[:, :taps]], layer.weight)
    assert_close(layer(x).flatten(0, 1), wanted + layer.bias)
    pole = nn.kernel_points(group)[0, 0]
    assert (elements.flatten(0, 1)[:taps] @ pole @ pole).min() > (-1e-9 if neighbours else 0.99)


@pytest.mark.parametrize("kernels", ["all", "vertex", "none"])
def test_spatial_kernels_are_resampled_trilinearly(kernels):
    layer, elements = nn.RotatedConv(2, 3, kernels=kernels).double(), nn.group_elements()
    x = torch.randn(1, 3, 3, 3, 12, 5, 2, dtype=torch.float64)
    padded = torch.nn.functional.pad(layer.weight, [1] * 6).permute(2, 3, 4, 0, 1)
    for v, f in ((0, 0), (3, 2), (11, 4)):
        rotation = elements[v * (kernels != "none"), f * (kernels == "all")]
        kernel = geometry.rotate_volume(padded, rotation)[1:-1, 1:-1, 1:-1]
        wanted = torch.einsum("xyzi,xyzoi->o", x[0, :, :, :, v, f], kernel) + layer.bias
        assert_close(layer(x)[0, 0, 0, 0, v, f], wanted)


def test_the_spherical_layers_are_sums_over_their_taps():
    first, second = (
        spherical.SphereConv(1, 2, 5).double(),
        spherical.RotationConv(2, 1, 5, 5).double(),
    )

    grid, taps = spherical._grid(5)[0], spherical._taps()

    def lifted(rotations):
        return smooth_signal(taps[::8, :, 1] @ rotations.mT) @ first.weight[:, 0].T

    out = first(smooth_signal(spherical.sphere_points(5))[None])
    assert_close(out.T, lifted(grid))
    wanted = torch.einsum("gsi,ois->og", lifted(grid[::37, None] @ taps), second.weight)
    assert_close(second(out)[:, ::37], wanted)


def test_focal_loss():
    logits, labels = torch.randn(50, 4), torch.randint(5, (50,))
    known, alpha = labels > 0, [0.35, 0.35, 0.15, 0.15]
    plain = torch.nn.functional.cross_entropy(logits[known], labels[known] - 1, reduction="none")
    assert_close(nn.focal_loss(logits, labels, 0), plain.mean())
    wanted = torch.tensor(alpha)[labels[known] - 1] * (1 - (-plain).exp()) ** 2 * plain
    assert_close(nn.focal_loss(logits, labels, 2, alpha), wanted.mean())
    sure = torch.tensor([[99.0, -99], [-99, 99], [0, 0]], requires_grad=True)
    nn.focal_loss(sure, torch.tensor([1, 1, 0]), 0.5).backward()
    assert sure.grad.isfinite().all() and not sure.grad[2].any()
    assert nn.focal_loss(logits, 0 * labels) == 0
