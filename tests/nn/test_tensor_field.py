import pytest
import torch
from torch.testing import assert_close

from dwigeom import geometry, nn
from dwigeom.nn.tensor_field import basis

CUBE = geometry.cube_group(dtype=torch.float64)
ANY = geometry.random_rotations(1, seed=0, dtype=torch.float64)[0]


def table(count, radii=(0.6, 1.0)):
    shells = [r * geometry.hemisphere(count + n, dtype=torch.float64) for n, r in enumerate(radii)]
    return torch.cat([torch.zeros(1, 3, dtype=torch.float64), *shells])


def randomised(layer):
    for weight in layer.double().parameters():
        torch.nn.init.normal_(weight)
    return layer.requires_grad_(False)


def turn(x, types, rotation, voxels=True):
    x = geometry.rotate_volume(x[0], rotation)[None] if voxels else x
    return x @ nn.tensor_rotation(types, rotation).T


@pytest.mark.parametrize(
    ("inputs", "outputs", "size"), [((1,), (2, 1), 5), ((2, 1), (0, 1, 1), 3), ((0, 0, 1), (1,), 3)]
)
def test_the_factored_layer_equals_the_dense_kernel(inputs, outputs, size):
    layer = randomised(nn.PQConv(inputs, outputs, (0, 0.6, 1), size)).requires_grad_()
    q_in = table(3)
    q_out = table(9)[torch.randperm(20)]  # out of order, and with more than a group in a shell
    x = torch.randn(2, size, size + 1, size, len(q_in), len(nn.tensor_rotation(inputs, ANY)))
    x = x.double().requires_grad_()
    ours, literal = layer(x, q_in, q_out), layer.reference(x, q_in, q_out)
    assert_close(ours, literal)
    leaves, slope = [x, *layer.parameters()], torch.randn_like(ours)
    assert_close(*(torch.autograd.grad(y, leaves, slope) for y in (ours, literal)))


@pytest.mark.parametrize("angular", ["product", "difference"])
@pytest.mark.parametrize(("size", "rotation"), [(3, CUBE[1]), (3, CUBE[9]), (1, ANY)])
def test_p_and_q_must_turn_together(angular, size, rotation):
    types, q = (1, 1, 1), table(2)
    layer = randomised(nn.PQConv(types, types, (0, 0.6, 1), size, angular=angular))
    side, turned = 3 * (size // 2) + 1, q @ rotation.T
    x = torch.randn(1, side, side, side, len(q), 9, dtype=torch.float64)
    wanted, moved = (
        turn(layer(x, q, q), types, rotation, size > 1),
        turn(x, types, rotation, size > 1),
    )
    assert_close(layer(moved, turned, turned), wanted)
    assert (layer(moved, q, q) - wanted).norm() > 0.05 * wanted.norm()


def test_the_p_layer_and_the_gate_are_equivariant():
    types = (2, 1, 2)
    gate = randomised(nn.TensorGate(types))
    network = torch.nn.Sequential(randomised(nn.PConv((1, 1), gate.in_types)), gate)
    x = torch.randn(1, 7, 7, 7, 4, dtype=torch.float64)
    actions = (lambda r, x: turn(x, (1, 1), r)), (lambda r, y: turn(y, types, r))
    geometry.assert_equivariant(network, x, CUBE, *actions)
    assert (
        geometry.equivariance_error(network.append(torch.nn.ReLU()), x, CUBE, *actions).max() > 0.1
    )


def test_rotations_of_tensors_are_e3nns():
    o3 = pytest.importorskip("e3nn.o3")
    theirs = o3.Irreps("0e+2x1o+2e+3o").D_from_matrix(ANY.float())
    assert_close(nn.tensor_rotation((1, 2, 1, 1), ANY).float(), theirs, atol=1e-4, rtol=0)


@pytest.mark.parametrize("order", range(6))
def test_the_harmonics_are_e3nns(order):
    offsets = torch.randn(9, 3, dtype=torch.float64)
    theirs = pytest.importorskip("e3nn.o3").spherical_harmonics(order, offsets, True, "component")
    assert_close(basis.angular(order, offsets), theirs)


def test_a_zero_offset_has_order_zero_only():
    zero = torch.zeros(3)
    assert basis.angular(0, zero) == 1 and not basis.angular(2, zero).any()
    assert len(basis.paths(0, 0, 5, True)) == 5 and len(basis.paths(1, 0, 5, True)) == 13


def test_one_set_of_weights_reads_any_table():
    layer, average = (
        randomised(nn.PQConv((1,), (2, 1), kernel_size=3)),
        randomised(nn.QAverage((2, 1))),
    )
    fibres, q_out = torch.randn(1, 3, 3, 3, 3, dtype=torch.float64) / 2, torch.eye(3).double()

    def output(half):
        q = torch.cat([0 * half[:1], half, -half])
        return average(layer((-(fibres @ q.T).square()).exp()[..., None], q, q_out), q_out)

    many, few = (geometry.hemisphere(count, dtype=torch.float64) for count in (200, 30))
    even, lopsided = ((output(half) - output(many)).norm() for half in (few, many[:100]))
    assert even < 0.02 * output(many).norm() < lopsided


def test_the_mean_over_q_weighs_shells_and_not_points():
    average, q = nn.QAverage((1, 1)).double().requires_grad_(False), table(7, (1.0,))
    average.weight[:] = torch.tensor([[0.0, 2], [3, 0]])
    x = torch.randn(1, 1, 1, 1, 8, 4, dtype=torch.float64)
    wanted = torch.cat([3 * x[..., 1:, :1].mean(-2), 2 * x[..., 0, 1:]], -1)
    assert_close(average(x, q), wanted, atol=0.1, rtol=0)


def test_wrong_arguments_are_named():
    with pytest.raises(ValueError, match="size must be odd"):
        nn.PConv((1,), (1,), 4)
    with pytest.raises(ValueError, match="expected features"):
        nn.PQConv((1, 1), (1,))(torch.ones(1, 5, 5, 5, 3, 1), torch.eye(3), torch.eye(3))
