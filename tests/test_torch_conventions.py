"""Every public layer, loss and warp, under the ordinary uses of PyTorch."""

import copy
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dwigeom import Scan, geometry, nn, warp
from dwigeom.geometry.conventions import constant, placed
from dwigeom.nn import spherical
from dwigeom.nn.steerable import factored
from dwigeom.warp import fodfs, oriented

# torch's compiler and exporter use parts of torch that are on their way out.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

RADII = 0, (1 / 3) ** 0.5, (2 / 3) ** 0.5, 1  # of b = 0, 1000, 2000 and 3000
TABLE = geometry.hemisphere(6) @ geometry.random_rotations(1)[0]
Q = torch.cat([radius * TABLE[:3] for radius in RADII])[2:]
# Far from the origin, where half precision would be wrong by most of a voxel.
GRID = geometry.Grid((3, 4, 5), np.diag([2.0, 2, 2, 1]) + 200.3 * np.eye(4, k=3))
BVALS = np.array([0, 1000, 2000])
HALVES = [torch.bfloat16, torch.float16]


def features(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(len(shape)))


def flow(shift):
    return warp.Deformation(GRID.points_like(shift) + shift, GRID)


def oriented_flow(velocity, table, **options):
    whole = warp.oriented_exponential(velocity, GRID, table, 1, **options)
    return whole.mean().displacement, whole.directions


def oriented_signal(velocity, table):
    points = GRID.points_like(velocity)[..., None, :] + velocity[..., :3]
    whole = warp.OrientedDeformation(points, table.expand_as(points), GRID)
    return warp.resample_oriented(velocity[..., 3], GRID, table, whole)


def deformation(shift):
    outer = flow(shift)
    return outer.compose(flow(-shift)).displacement, outer.jacobian(), outer.determinant()


FIELDS = nn.Fields(features(2, 5, 2, 3, 2, 6), features(2, 5, 2, 3, 1, 6, 6))
POINTS = torch.nn.functional.normalize(features(1, 2, 3, 3, 4, 6).abs(), dim=-1)
SHIFT, VELOCITY = features(3, 4, 5, 3) / 2, features(3, 4, 5, 6, 6) / 4

# How to make each layer, its features, and its tables.
LAYERS = {
    "FieldNorm": (partial(nn.FieldNorm, 2, 1), FIELDS),
    "GroupConv": (partial(nn.GroupConv, 2, 3), features(2, 12, 5, 2)),
    "Lift": (partial(nn.Lift, 2, 3), features(2, 2, 132)),
    "ManifoldConv": (partial(nn.ManifoldConv, 2, 3, rank=1), POINTS),
    "ManifoldFC": (partial(nn.ManifoldFC, 3), POINTS),
    "PConv": (partial(nn.PConv, (2, 1), (3, 1), 3, padding=1), features(1, 3, 4, 5, 5)),
    "PQConv": (partial(nn.PQConv, (1,), (2, 1), RADII, 3), features(2, 3, 3, 4, 10, 1), Q, Q),
    "PQConv difference": (
        partial(nn.PQConv, (1,), (1, 1), RADII, 3, angular="difference"),
        *(features(1, 3, 3, 4, 10, 1), Q, Q),
    ),
    "Project": (partial(nn.Project, "fibre"), torch.arange(96.0).view(2, 6, 4, 2) / 64),
    "QAverage": (partial(nn.QAverage, (2, 1), RADII), features(1, 2, 2, 2, 10, 5), Q),
    "RotatedConv": (partial(nn.RotatedConv, 2, 3, "cube"), features(1, 3, 3, 4, 6, 4, 2)),
    "SteerableConv": (partial(nn.SteerableConv, (2, 1), (3, 1), coupled=True), FIELDS, TABLE),
    "TensorGate": (partial(nn.TensorGate, (2, 1, 1)), features(20, 12)),
    "WatsonSampling": (partial(nn.WatsonSampling, TABLE[:4], 7), features(2, 6), TABLE),
}
NETWORK_PARTS = {
    "RotationConv": (partial(spherical.RotationConv, 2, 3, 2, 2), features(2, 2, 32)),
    "SphereConv": (partial(spherical.SphereConv, 2, 3, 3), features(2, 2, 18)),
    "UNet": (partial(nn.UNet, 2, 3, [4, 4]), features(1, 2, 5, 6, 7)),
}
FUNCTIONS = {
    "Deformation": (deformation, SHIFT),
    "Fields": (lambda x: nn.Fields.of(x).map(torch.tanh), FIELDS.scalars),
    "OrientedDeformation": (partial(oriented_flow, order=2), VELOCITY, TABLE),
    "exponential": (lambda v: warp.exponential(v, GRID, 2).displacement, SHIFT),
    "focal_loss": (lambda x: nn.focal_loss(x, torch.tensor([1, 3, 0, -100])), features(4, 3)),
    "gate": (nn.gate, FIELDS),
    "gradient": (lambda x: warp.gradient(x, GRID), SHIFT),
    "mmd_loss": (lambda x: nn.mmd_loss(x, x.flip(0), BVALS), SHIFT),
    "oriented_exponential": (oriented_flow, VELOCITY, TABLE),
    "pool": (nn.pool, FIELDS),
    "reorient_fodfs": (
        lambda x: warp.reorient_fodfs(x, x[:, :3, None] / 4 + TABLE[::2].to(x)),
        features(2, 15),
    ),
    "resample": (lambda x: warp.resample(x, GRID, flow(x)), SHIFT),
    "resample_oriented": (oriented_signal, VELOCITY, TABLE),
    "roughness": (lambda x: nn.roughness(x, GRID), SHIFT),
    "tensor_rotation": (
        lambda x: nn.tensor_rotation((1, 1, 1), geometry.rotation_matrix(x)),
        features(3),
    ),
    "unpool": (lambda x: nn.unpool(x, (9, 4, 5)), FIELDS),
}
# These take no tensor, or give none. They have tests of their own below.
OTHERS = {"group_elements", "kernel_points", "mmd_weights", "resample_scan"}
CASES = LAYERS | NETWORK_PARTS | FUNCTIONS


class Function(torch.nn.Module):
    def __init__(self, name):
        super().__init__()
        self.name = name

    def forward(self, *inputs):
        return FUNCTIONS[self.name][0](*inputs)


def build(name, seed=0):
    torch.manual_seed(seed)
    make, *inputs = CASES[name]
    return Function(name) if name in FUNCTIONS else make(), *inputs


def mapped(function, x):
    return nn.Fields(*map(function, x)) if isinstance(x, nn.Fields) else function(x)


def flat(x):
    return torch.cat([flat(part) for part in x]) if isinstance(x, tuple) else x.flatten().double()


def step(layer, x, *tables, autocast=None):
    """Return the output, and the gradient that a loss on it gives the features."""
    x = mapped(lambda part: part.detach().requires_grad_(), x)
    with torch.autocast("cpu", autocast, enabled=autocast is not None):
        out = flat(layer(x, *tables))
    out.sin().sum().backward()
    return out.detach(), flat(mapped(lambda part: part.grad, x))


def assert_near(found, wanted, share):
    for a, b in zip(found, wanted, strict=True):
        assert (a - b).norm() < share * b.norm()


def assert_curvature(layer, x, *tables):
    """Compare a second derivative along one line with the difference of first derivatives."""

    def slope(at):
        torch.manual_seed(1)
        t = torch.tensor(at, dtype=torch.float64, requires_grad=True)
        moved = mapped(lambda part: part.double() + t * torch.randn_like(part).double(), x)
        loss = (flat(layer(moved, *(table.double() for table in tables))) + 1).sin().sum()
        return torch.autograd.grad(loss, t, create_graph=at == 0)[0], t

    wanted = (slope(1e-7)[0] - slope(-1e-7)[0]) / 2e-7
    assert_close(torch.autograd.grad(*slope(0))[0], wanted, rtol=1e-3, atol=0)


def under_autocast(name, dtype):
    layer, x, *tables = build(name)
    x = mapped(lambda part: part.to(dtype), x)  # as a convolution hands its features on
    wanted = step(layer, mapped(torch.Tensor.float, x), *tables)
    assert_near(step(layer, x, *tables, autocast=dtype), wanted, 0.03)
    assert_near(step(layer, mapped(torch.Tensor.float, x), *tables, autocast=dtype), wanted, 0.03)


def cast(name, dtype):
    layer, x, *tables = build(name)
    x = mapped(lambda part: part.to(dtype), x)
    wanted = flat(layer(mapped(torch.Tensor.float, x), *tables))
    for given in tables, [table.to(dtype) for table in tables]:
        found = layer.to(dtype)(x, *given)
        assert_near([flat(found)], [wanted], 0.03)
        if name in LAYERS:
            assert found[0].dtype == dtype


def compiled(name):
    torch.compiler.reset()
    layer, *inputs = build(name)
    whole = torch.compile(layer, backend="aot_eager", fullgraph=True)
    assert_near(step(whole, *inputs), step(layer, *inputs), 1e-4)


def exported(name):
    layer, *inputs = build(name)
    program = torch.export.export(layer, tuple(inputs)).module()
    assert_near([flat(program(*inputs))], [flat(layer(*inputs))], 1e-4)


def copied(name):
    (layer, *inputs), other = build(name), build(name, seed=1)[0]
    step(layer, *inputs)
    other.load_state_dict(layer.eval().state_dict())
    for copy_of in copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), other.eval():
        assert_close(copy_of(*inputs), layer(*inputs))


def differentiated_twice(name):
    layer, *inputs = build(name)
    assert_curvature(layer.double(), *inputs)


@pytest.fixture(autouse=True)
def in_pieces(monkeypatch):
    """Make small inputs go piece by piece, as large ones do."""
    monkeypatch.setattr(factored, "_SLAB", 1)
    monkeypatch.setattr(fodfs, "_CHUNK", 1)
    monkeypatch.setattr(oriented, "_SLAB", 2000)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    "use",
    [
        *(pytest.param(partial(under_autocast, dtype=x), id=f"autocast-{x}") for x in HALVES),
        *(pytest.param(partial(cast, dtype=x), id=f"cast-{x}") for x in HALVES),
        copied,
        differentiated_twice,
        pytest.param(compiled, marks=pytest.mark.slow),
        pytest.param(exported, marks=pytest.mark.slow),
    ],
)
def test_an_ordinary_use_gives_the_same_result(use, name):
    use(name)


def test_every_public_name_is_tried():
    assert {*nn.__all__, *warp.__all__} - OTHERS <= set(CASES)


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_prints_its_arguments(name):
    layer, arguments = build(name)[0], LAYERS[name][0].args
    for argument in arguments:
        assert torch.is_tensor(argument) or f"={argument!r}" in layer.extra_repr()


@pytest.mark.parametrize("name", LAYERS)
def test_a_wrong_shape_is_refused_with_the_one_that_was_wanted(name):
    layer, x, *tables = build(name)
    spoilt = [mapped(lambda part: part.flatten()[:5], x)]
    if not name.startswith(("Manifold", "Project")):  # which take any size on their last axis
        spoilt.append(mapped(lambda part: part[..., :1, :1].repeat_interleave(7, -1), x))
    for wrong in spoilt:
        with pytest.raises(ValueError, match=r"expected .* of shape \(.*\), not \("):
            layer(wrong, *tables)


@pytest.mark.parametrize(
    "name",
    [
        *("Deformation", "exponential", "gradient", "roughness"),
        *("oriented_exponential", "resample", "resample_oriented"),
    ],
)
@pytest.mark.parametrize("size", [1, 3])
def test_a_warp_refuses_a_batch_of_fields(name, size):
    function, x, *tables = FUNCTIONS[name]
    with pytest.raises(ValueError, match=r"of shape \(3, 4, 5, "):
        function(x.expand(size, *x.shape), *tables)


@pytest.mark.parametrize("name", ["PQConv", "PQConv difference"])
def test_a_rounded_point_of_q_is_still_the_same_point(name):
    layer, x, q, _ = build(name)
    assert_near([layer(x, q, q.bfloat16())], [layer(x, q, q)], 0.03)


@pytest.mark.parametrize("name", ["PConv", "UNet"])
def test_the_fast_kernels_of_single_precision_have_both_derivatives(name):
    def curvature(layer, x):
        leaves, loss = [x, *layer.parameters()], (layer(x) + 1).sin().sum()
        first = torch.autograd.grad(loss, leaves, retain_graph=True)
        slope = torch.autograd.grad(loss, x, create_graph=True)[0]
        return *first, *torch.autograd.grad(slope.square().sum(), leaves)

    layer, x = build(name)
    found = curvature(layer, x.clone().requires_grad_())
    assert_near(found, curvature(layer.double(), x.double().requires_grad_()), 1e-3)


def test_rotations_have_second_derivatives_at_zero():
    assert_curvature(geometry.rotation_matrix, torch.zeros(3))
    assert_curvature(lambda turn, g: geometry.exp(g, turn), torch.zeros(6, 3), TABLE)
    assert_curvature(lambda x, g: geometry.log(g, x), TABLE, TABLE)


def test_weights_in_a_given_function_get_their_gradients_piece_by_piece(monkeypatch):
    def gradients():
        (layer, *inputs), norm = build("SteerableConv"), nn.FieldNorm(3, 1)
        sigma, table = torch.tensor(0.4, requires_grad=True), TABLE.clone().requires_grad_()
        weights = partial(geometry.angular_weights, sigma=sigma)
        out = layer(*inputs, norm), oriented_flow(VELOCITY, table, weights=weights)
        return torch.autograd.grad(flat(out).sin().sum(), [norm.weight, sigma, table])

    found = gradients()
    monkeypatch.undo()
    assert_near(found, gradients(), 1e-4)


@pytest.mark.parametrize("label", [0, -1, -100])
def test_a_label_below_one_does_not_count_and_one_above_the_classes_is_refused(label):
    logits, labels = features(4, 3), torch.tensor([1, 3, label, label])
    assert_close(nn.focal_loss(logits, labels), nn.focal_loss(logits[:2], labels[:2]))
    with pytest.raises(ValueError, match="labels must run from 1 to 3"):
        nn.focal_loss(logits, labels + 1)


def first_calls(function):
    """Return ways to call a function for the first time, each of which would spoil a cache."""

    class Caller(torch.nn.Module):
        def forward(self, x):
            return function(x)

    def within(mode):
        with mode:
            function(torch.ones(3, 3))

    return {
        "autocast": lambda: within(torch.autocast("cpu")),
        "export": lambda: torch.export.export(Caller(), (torch.ones(3, 3),)),
        "inference": lambda: within(torch.inference_mode()),
        "meta": lambda: within(torch.device("meta")),
    }


@pytest.mark.parametrize("mode", ["autocast", "export", "inference", "meta"])
def test_a_constant_does_not_take_after_its_first_caller(mode):
    def third():
        return torch.eye(3) @ torch.full((3, 3), 1 / 3)

    def scale(x):
        return x * placed(cached(), x.double())

    cached, x = constant(third), torch.ones(3, 3, requires_grad=True)
    first_calls(scale)[mode]()
    scale(x).sum().backward()
    assert_close(x.grad, third())


@pytest.mark.parametrize("mode", ["autocast", "export", "inference"])
def test_a_deformation_does_not_take_after_its_first_caller(mode):
    used, points = flow(SHIFT), GRID.points()[0, 0] + 9  # beyond the grid
    first_calls(lambda x: used.preimage(x, steps=1))[mode]()
    for method in "__call__", "preimage":
        wanted = step(getattr(flow(SHIFT), method), points)
        for each in used, copy.deepcopy(used), pickle.loads(pickle.dumps(used)):
            assert_close(step(getattr(each, method), points), wanted)


def test_autocast_changes_no_table_and_no_scan():
    table = geometry.hemisphere(12).numpy()
    scan = Scan(
        features(3, 4, 5, 13).exp().numpy(), GRID.affine, [0] + [1000] * 12, np.r_[table[:1], table]
    )

    def results():
        moved = warp.resample_scan(scan, flow(SHIFT / 4))
        tables = nn.group_elements(), nn.kernel_points(transported=True)
        return moved.data, moved.bvecs, *tables, nn.mmd_weights(scan.bvals)

    with torch.autocast("cpu"):
        found = results()
    assert_close(found, results())
