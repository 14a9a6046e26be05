import numpy as np
import pytest
import torch
from scipy.linalg import expm
from torch.autograd import gradcheck
from torch.testing import assert_close

from dwigeom.geometry import Grid, random_rotations, rigid_motion, transform_points
from dwigeom.warp import Deformation, exponential, gradient

F64 = {"dtype": torch.float64}


def wave(points):
    """A smooth velocity of a few mm that fades before the edge of the test grid."""
    return 4 * (points.roll(1, -1) / 8 + 1).sin() * (-points.square().sum(-1, True) / 200).exp()


@pytest.fixture
def grid(oblique):
    return oblique((33, 25, 21), -1)


def test_a_linear_velocity_gives_the_matrix_exponential(grid):
    generator = torch.cat([0.15 * torch.randn(3, 4, **F64), torch.zeros(1, 4)])
    points = grid.points(**F64)
    inner, velocity = points.norm(dim=-1) < 8, transform_points(generator, points)
    exact = transform_points(torch.tensor(expm(generator.numpy())), points)
    coarse, fine = (
        (exponential(velocity, grid, steps).positions - exact)[inner].abs().max()
        for steps in (6, 10)
    )
    assert fine < 1e-3 and coarse / fine == pytest.approx(16, rel=0.05)  # first order in the step


def test_the_flow_converges_to_runge_kutta(grid):
    points = p = grid.points(**F64)
    for h in [1 / 16] * 16:
        k1 = wave(p)
        k2 = wave(p + h / 2 * k1)
        k3 = wave(p + h / 2 * k2)
        p = p + h / 6 * (k1 + 2 * k2 + 2 * k3 + wave(p + h * k3))
    errors = []
    for step in (1, 2):
        picked = (slice(None, None, step),) * 3
        velocity = wave(points[picked])
        flow = exponential(velocity, Grid(velocity.shape, grid.affine * [step, step, step, 1]))
        errors.append((flow.positions - p[picked]).norm(dim=-1).max())
    # Trilinear reading at a fraction of a voxel errs in proportion to the voxel size.
    assert errors[0] < 0.2 and errors[1] > 1.8 * errors[0]


def test_flow_gradients(oblique):
    grid = oblique((3, 4, 2))
    velocity = torch.randn(3, 4, 2, 3, requires_grad=True, **F64)
    assert gradcheck(lambda v: exponential(v, grid, 2).determinant(), velocity, fast_mode=True)


def test_a_large_flow_does_not_fold_and_has_an_inverse(grid):
    velocity = 3 * wave(grid.points())
    flow, inner = exponential(velocity, grid), grid.points().norm(dim=-1) < 18
    assert flow.determinant().min() > 0
    assert flow.compose(flow.inverse()).displacement.abs().max() < 1e-3
    assert flow.compose(exponential(-velocity, grid)).displacement[inner].norm(dim=-1).mean() < 0.2


@pytest.mark.parametrize("hand", [1, -1])
def test_affine_maps_compose_and_invert_beyond_their_grids(oblique, hand):
    linear = random_rotations(2, seed=5, **F64) + 0.2 * torch.randn(2, 3, 3, **F64)
    a, b = rigid_motion(linear, 9 * torch.randn(2, 3, **F64))
    first, second = oblique(hand=hand), oblique((4, 5, 6), seed=1)
    outer, inner = Deformation.from_matrix(a, first), Deformation.from_matrix(b, second)
    assert_close(outer.compose(inner).positions, Deformation.from_matrix(a @ b, second).positions)
    expected = Deformation.from_matrix(a.inverse(), second)
    assert_close(outer.inverse(second).positions, expected.positions)
    assert_close(outer.jacobian(), linear[0].expand(7, 8, 9, 3, 3))
    assert_close(outer.determinant(), linear[0].det().expand(7, 8, 9))


@pytest.mark.parametrize("tracked", [False, True])
@pytest.mark.parametrize("hand", [1, -1])
def test_gradient_is_in_world_axes(oblique, hand, tracked):
    grid, forms = oblique(hand=hand), torch.randn(2, 3, 3, **F64)
    points = grid.points(**F64).requires_grad_(tracked)
    field = torch.einsum("...i,cij,...j->...c", points, forms, points)
    expected = torch.einsum("cij,...j->...ci", forms + forms.mT, points)
    assert_close(gradient(field, grid)[1:-1, 1:-1, 1:-1], expected[1:-1, 1:-1, 1:-1])


@pytest.mark.parametrize("shape", [(1, 4, 5), (4, 2, 1)])
def test_a_thin_identity_has_the_identity_as_jacobian(oblique, shape):
    identity = Deformation.from_matrix(torch.eye(4, **F64), oblique(shape))
    assert_close(identity.jacobian(), torch.eye(3, **F64).expand(*shape, 3, 3))


def test_save_then_load(oblique, tmp_path):
    field = Deformation(torch.randn(7, 8, 9, 3, requires_grad=True), oblique())
    field.save(tmp_path / "field.nii")
    again = Deformation.load(tmp_path / "field.nii")
    assert again.positions.equal(field.positions)
    np.testing.assert_allclose(again.grid.affine, field.grid.affine, atol=1e-5)
    with pytest.raises(ValueError, match="expected positions of shape"):
        Deformation(field.positions[1:], field.grid)


def test_a_field_with_unmapped_voxels_can_be_inverted(oblique):
    grid = oblique()
    positions = 2 * grid.points()
    positions[0, 0, 0] = torch.nan  # MRtrix's mark for a voxel that maps nowhere
    assert_close(Deformation(positions, grid).inverse().positions, grid.points() / 2)


def test_a_rigid_motion_of_one_slice_has_its_rotation_as_jacobian(oblique):
    rotation = random_rotations(1, seed=2)[0]
    field = Deformation.from_matrix(rigid_motion(rotation), oblique((7, 8, 1)))
    assert_close(field.jacobian(), rotation.expand(7, 8, 1, 3, 3))
