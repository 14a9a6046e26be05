import numpy as np
import pytest
import torch
from nibabel.affines import apply_affine
from scipy.ndimage import map_coordinates
from torch.autograd import gradcheck
from torch.testing import assert_close

from dwigeom.geometry import (
    Grid,
    cube_group,
    random_rotations,
    rotate_volume,
    rotation_matrix,
    sample,
)

F64 = {"dtype": torch.float64}


def scatter(grid, count, margin=1.0):
    """Return random voxel indices that reach `margin` beyond the grid, and their positions."""
    index = np.random.default_rng(0).uniform(-margin, np.add(grid.shape, margin - 1), (count, 3))
    return index, torch.tensor(apply_affine(grid.affine, index))


@pytest.mark.parametrize("shape", [(5, 6, 7), (1, 6, 7), (5, 1, 1), (1, 1, 1)])
@pytest.mark.parametrize("nearest", [False, True])
@pytest.mark.parametrize(("dtype", "hand"), [(torch.float32, 1), (torch.float64, -1)])
def test_sample_matches_scipy(oblique, shape, nearest, dtype, hand):
    grid, volume = oblique(shape, hand), torch.randn(shape, dtype=dtype)
    index, points = scatter(grid, 300)
    border = map_coordinates(volume.numpy(), index.T, order=1 - nearest, mode="nearest")
    inside = ((index > -0.5) & (index < np.subtract(shape, 0.5))).all(1)
    for outside, expected in [("border", border), ("zero", border * inside)]:
        ours = sample(volume, grid, points.to(dtype), outside=outside, nearest=nearest)
        assert_close(ours.numpy(), expected)


@pytest.mark.parametrize("threads", [1, 2, 3, 16])
def test_threads_change_neither_values_nor_gradients(oblique, threads):
    grid, volume = oblique(), torch.randn(7, 8, 9, 2, 2, requires_grad=True, **F64)
    index, points = scatter(grid, 7 * 2341, margin=0)
    points = points.reshape(7, -1, 3).requires_grad_()
    voxels = grid.voxels(points)
    x, y, z = (
        (1 - (voxels[..., axis, None] - torch.arange(size)).abs()).relu()
        for axis, size in enumerate(grid.shape)
    )
    literal = torch.einsum("pqi,pqj,pqk,ijkab->pqab", x, y, z, volume)
    assert_close(voxels.detach().flatten(0, 1).numpy(), index)
    before, probe = torch.get_num_threads(), torch.randn_like(literal)
    torch.set_num_threads(threads)
    try:
        ours = sample(volume, grid, points)
    finally:
        torch.set_num_threads(before)
    assert_close(ours, literal)
    assert_close(*(torch.autograd.grad(y, (volume, points), probe) for y in (ours, literal)))


def test_sample_gradients_beyond_the_grid(oblique):
    grid = oblique((3, 1, 2))
    inputs = [t.requires_grad_() for t in (torch.randn(3, 1, 2, **F64), scatter(grid, 9)[1])]
    assert gradcheck(lambda volume, points: sample(volume, grid, points, outside="border"), inputs)


@pytest.mark.parametrize("nearest", [False, True])
@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -1e30])
def test_a_point_that_is_nowhere_reads_zero(oblique, bad, nearest):
    volume = torch.ones(7, 8, 9, requires_grad=True)
    values = sample(volume, oblique(), torch.tensor([[bad, 0, 0], [0, 0, 0]]), nearest=nearest)
    assert values.tolist() == pytest.approx([0, 1])
    assert torch.autograd.grad(values.sum(), volume)[0].sum() == pytest.approx(1)


def test_sample_of_no_points_and_of_wrong_arguments(oblique):
    grid, volume = oblique(), torch.ones(7, 8, 9, 2)
    assert sample(volume, grid, torch.ones(0, 3)).shape == (0, 2)
    with pytest.raises(ValueError, match="expected a volume of shape"):
        sample(volume[1:], grid, torch.ones(3))
    with pytest.raises(ValueError, match="'wrap'"):
        sample(volume, grid, torch.ones(3), outside="wrap")


def test_points_and_respacing(oblique):
    grid = oblique()
    index = np.moveaxis(np.indices(grid.shape), 0, -1)
    assert_close(grid.points(**F64).numpy(), apply_affine(grid.affine, index))
    coarse = grid.respaced(4.0, margin=3.0)
    assert coarse.spacing == pytest.approx([4] * 3)
    assert_close(coarse.points().mean((0, 1, 2)), torch.zeros(3))
    assert coarse.shape == (5, 6, 8)  # the fewest 4 mm steps over 9, 14 and 20 mm, plus 6


def test_cube_rotations_rearrange_voxels():
    points = Grid.centred((2, 3, 4)).points()
    for rotation in cube_group():
        turned = rotate_volume(points, rotation)
        assert turned.equal(Grid.centred(turned.shape).points() @ rotation)


@pytest.mark.parametrize("quarters", [1, 2, 3, 4])
def test_a_computed_quarter_turn_counts_as_a_cube_rotation(quarters):
    volume = torch.randn(2, 3, 4)
    rotation = rotation_matrix(torch.tensor([0, 0, quarters * torch.pi / 2]))
    assert rotate_volume(volume, rotation).equal(volume.rot90(quarters))


def test_other_rotations_interpolate_values_but_not_labels():
    points, rotation = Grid.centred((9, 9, 9)).points(), random_rotations(1)[0]
    ball = points.norm(dim=-1) <= 4
    assert_close(rotate_volume(points, rotation)[ball], points[ball] @ rotation)
    assert rotate_volume(7 * ball.long(), rotation).unique().tolist() == [0, 7]
