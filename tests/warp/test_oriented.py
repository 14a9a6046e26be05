import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

from dwigeom.geometry import (
    Grid,
    angular_weights,
    assert_equivariant,
    cube_group,
    distance,
    harmonic_weights,
    hemisphere,
    rotate_volume,
    rotation_matrix,
    watson_weights,
)
from dwigeom.warp import OrientedDeformation, exponential, oriented_exponential, resample_oriented

F64 = {"dtype": torch.float64}
RULES = pytest.mark.parametrize("weights", [angular_weights, watson_weights, harmonic_weights])
TABLE = hemisphere(9, **F64)


def flow(velocity, table, **options):
    result = oriented_exponential(velocity, Grid.centred(velocity.shape, 2.0), table, **options)
    return torch.cat([result.positions, result.directions], -1)


@pytest.mark.parametrize(
    ("weights", "count", "radians"),
    [(harmonic_weights, 30, 2e-3), (angular_weights, 30, 0.08), (angular_weights, 90, 0.05)],
)
def test_the_velocity_of_a_rigid_rotation_gives_that_rotation(weights, count, radians):
    # The kernel blurs, and less on a denser table. The rotation is by 0.54 radians.
    spin, table = torch.tensor([0.2, -0.3, 0.4], **F64), hemisphere(count, **F64)
    points = Grid.centred((7, 7, 7), 2.0).points(**F64)[..., None, :]
    state = torch.stack(torch.broadcast_tensors(points, table), -2)
    velocity = torch.linalg.cross(spin.expand_as(state), state).flatten(-2)
    inner = (slice(2, -2),) * 3
    positions, directions = flow(velocity, table, steps=7, weights=weights)[inner].split(3, -1)
    exact = state[inner] @ rotation_matrix(spin).T
    assert_close(positions, exact[..., 0, :], atol=5e-3, rtol=0)
    assert distance(directions, exact[..., 1, :]).max() < radians


@RULES
def test_a_velocity_that_ignores_direction_gives_the_flow_on_r3(oblique, weights):
    grid, spatial = oblique((4, 5, 6)), torch.randn(4, 5, 6, 3, **F64)
    radial = TABLE * torch.randn(4, 5, 6, 9, 1)  # which is to be ignored
    velocity = torch.cat([spatial[..., None, :].expand_as(radial), radial], -1)
    result = oriented_exponential(velocity, grid, TABLE, weights=weights)
    assert_close(result.mean().positions, exponential(spatial, grid, 4).positions)
    assert_close(result.directions, TABLE.expand_as(radial))


@RULES
def test_equivariance_under_the_cube(weights):
    def turn(rotation, field):
        return (rotate_volume(field, rotation).unflatten(-1, (2, 3)) @ rotation.T).flatten(-2)

    def check(act_in):
        def function(x):
            return flow(*x, steps=2, weights=weights)

        assert_equivariant(function, (velocity, TABLE), cube_group(**F64), act_in, turn)

    velocity = torch.randn(2, 3, 4, 9, 6, **F64)
    check(lambda rotation, x: (turn(rotation, x[0]), x[1] @ rotation.T))
    with pytest.raises(AssertionError, match="not equivariant"):
        check(lambda rotation, x: (turn(rotation, x[0]), x[1]))


@RULES
def test_a_direction_may_be_swapped_for_its_antipode(weights):
    velocity, signs = torch.randn(2, 3, 4, 9, 6, **F64), torch.randn(9, 1).sign()
    flip = torch.cat([torch.ones(9, 3), signs.expand(9, 3)], -1)
    expected = flow(velocity, TABLE, weights=weights) * flip
    assert_close(flow(velocity * flip, TABLE * signs, weights=weights), expected)
    assert not flow(velocity, TABLE * signs, weights=weights).allclose(expected, atol=0.1)


@RULES
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_are_finite_at_zero_velocity(weights, dtype):
    velocity = torch.zeros(2, 3, 4, 9, 6, dtype=dtype, requires_grad=True)
    result = flow(velocity, TABLE.to(dtype), weights=weights)
    (gradient,) = torch.autograd.grad(result, velocity, torch.randn_like(result))
    assert gradient.isfinite().all() and gradient.abs().sum((0, 1, 2)).all()


def test_gradients():
    velocity = torch.randn(2, 3, 2, 9, 6, requires_grad=True, **F64)
    assert gradcheck(lambda v: flow(v, TABLE, steps=2), velocity, fast_mode=True)


def test_resampling_reads_the_signal_at_the_pulled_back_point(oblique):
    def signal(p, g):
        return (1 + p[..., 0]) * g[..., 1] ** 2

    grid, rotation = oblique(), rotation_matrix(torch.ones(3, **F64))
    values = signal(grid.points(**F64)[..., None, :], TABLE)
    positions = torch.randn(2, 2, 2, 9, 3, **F64)
    positions[0, 0, 0], positions[1, 1, 1] = 99, torch.nan
    directions = (TABLE @ rotation).expand_as(positions)
    pull = OrientedDeformation(positions, directions, Grid.centred((2, 2, 2)))
    expected = signal(positions, directions).where(positions[..., 0] < 99, 0)
    assert_close(resample_oriented(values, grid, TABLE, pull, weights=harmonic_weights), expected)
    with pytest.raises(ValueError, match="expected a signal of shape"):
        resample_oriented(values, grid, TABLE[1:], pull)
    with pytest.raises(ValueError, match="expected a velocity of shape"):
        oriented_exponential(values, grid, TABLE)


@pytest.mark.parametrize("slab", [1, 2**26])
def test_an_order_is_harmonic_interpolation_and_slabs_change_nothing(monkeypatch, slab):
    velocity = torch.randn(3, 3, 2, 9, 6, requires_grad=True, **F64)
    expected = flow(velocity, TABLE, weights=harmonic_weights)
    monkeypatch.setattr("dwigeom.warp.oriented._SLAB", slab)
    found = flow(velocity, TABLE, order=2)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(y.square().sum(), velocity) for y in (found, expected)))
