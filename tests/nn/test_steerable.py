import pytest
import torch
from torch.testing import assert_close

from dwigeom import nn
from dwigeom.geometry import (
    assert_equivariant,
    cube_group,
    fit_harmonics,
    harmonics,
    hemisphere,
    random_rotations,
    rotate_volume,
)
from dwigeom.nn import Fields, SteerableConv
from dwigeom.nn.steerable import factored, moments

F64 = {"dtype": torch.float64}
TABLE = hemisphere(7, **F64) @ random_rotations(1, **F64)[0]
COUPLED = pytest.mark.parametrize("coupled", [False, True])


def random_fields(shape, scalars, vectors, table=TABLE):
    field = torch.randn(*shape, vectors, len(table), 6, **F64)
    field[..., 3:] -= (field[..., 3:] * table).sum(-1, keepdim=True) * table
    return Fields(torch.randn(*shape, scalars, len(table), **F64), field)


def layer(inputs, outputs, coupled=False):
    convolution = SteerableConv(inputs, outputs, coupled=coupled).double()
    torch.nn.init.normal_(convolution.bias)
    return convolution


def packed(fields):
    return torch.cat([fields.scalars, fields.vectors.transpose(4, 5).flatten(3, 4)], 3)


def turn(rotation, fields, space=True):
    """Turn the grid and both parts of each vector, or without `space` the sphere's part alone."""
    both = torch.block_diag(rotation if space else torch.eye(3, **F64), rotation)
    fields = Fields(fields.scalars, fields.vectors @ both.T)
    return Fields(*(rotate_volume(x, rotation) for x in fields)) if space else fields


def check_symmetry(function, fields, elements, act_on_fields, act_on_table):
    count = function(fields, TABLE).scalars.shape[3]

    def act_out(element, y):
        vectors = y[:, :, :, count:].unflatten(3, (-1, 6)).transpose(4, 5)
        return packed(act_on_fields(element, Fields(y[:, :, :, :count], vectors)))

    def act_in(element, x):
        return act_on_fields(element, x[0]), act_on_table(element, x[1])

    assert_equivariant(lambda x: packed(function(*x)), (fields, TABLE), elements, act_in, act_out)


def turn_table(rotation, table):
    return table @ rotation.T


def so5(count):
    generators = torch.randn(count, 5, 5, **F64)
    return torch.linalg.matrix_exp(generators - generators.mT)


def test_the_kernel_meets_the_constraint():
    convolution, offsets = layer((2, 3), (1, 2)), torch.randn(20, 5, **F64)

    def steer(t, kernel):
        rho_in = torch.block_diag(torch.eye(2, **F64), t, t, t)
        return torch.block_diag(torch.eye(1, **F64), t, t) @ kernel @ rho_in.T

    assert_equivariant(convolution.kernel, offsets, so5(5), lambda t, v: v @ t.T, steer)
    with pytest.raises(AssertionError, match="not equivariant"):
        assert_equivariant(convolution.kernel, offsets, so5(5), lambda t, v: v @ t.T)


def test_the_kernels_span_every_solution_of_the_constraint():
    """K at one offset decides K on its sphere, and need only commute with what fixes the offset."""
    v = torch.nn.functional.normalize(torch.randn(5, **F64), dim=0)
    across, eye = torch.eye(5, **F64) - v.outer(v), torch.eye(6, **F64)
    generators = torch.randn(10, 5, 5, **F64)
    rho = [torch.block_diag(eye[:1, :1] * 0, across @ (a - a.T) @ across) for a in generators]
    constraint = torch.cat([torch.kron(a, eye) + torch.kron(eye, a) for a in rho])
    _, sizes, rows = torch.linalg.svd(constraint)
    solutions = rows[sizes < 1e-9]
    ours = torch.stack([layer((1, 1), (1, 1)).kernel(v).detach().flatten() for _ in range(20)])
    ranks = [torch.linalg.matrix_rank(x, atol=1e-9) for x in (ours, torch.cat([ours, solutions]))]
    assert len(solutions) == ranks[0] == ranks[1] == 5


@COUPLED
@pytest.mark.parametrize("slab", [1, 2**27])
@pytest.mark.parametrize("sums", ["take", "convolved"])  # a CPU's form, and a GPU's
@pytest.mark.parametrize(
    ("shape", "inputs", "outputs"),
    [((5, 3, 4), (2, 3), (3, 2)), ((3, 1, 2), (2, 0), (1, 1)), ((2, 3, 3), (1, 2), (0, 1))],
)
def test_factored_equals_literal(monkeypatch, shape, inputs, outputs, coupled, slab, sums):
    for module in (factored, moments):
        monkeypatch.setattr(module, "take", getattr(moments, sums))
    monkeypatch.setattr(factored, "_SLAB", slab)
    table = TABLE[:4]
    convolution = layer(inputs, outputs, coupled)
    leaves = [x.requires_grad_() for x in random_fields(shape, *inputs, table)]
    tangent = leaves[1][..., 3:] - (leaves[1][..., 3:] * table).sum(-1, keepdim=True) * table
    fields = Fields(leaves[0], torch.cat([leaves[1][..., :3], tangent], -1))
    fast, slow = (packed(f(fields, table)) for f in (convolution, convolution.reference))
    assert_close(fast, slow, atol=1e-11, rtol=0)
    slope, wanted = (
        torch.randn_like(fast),
        [x for x in (*leaves, *convolution.parameters()) if x.numel()],
    )
    assert_close(*(torch.autograd.grad(y, wanted, slope, retain_graph=True) for y in (fast, slow)))


@COUPLED
def test_the_cube_turns_grid_and_table_together(coupled):
    convolution, fields = layer((2, 2), (2, 2), coupled), random_fields((3, 4, 5), 2, 2)
    check_symmetry(convolution, fields, cube_group(**F64), turn, turn_table)
    with pytest.raises(AssertionError, match="not equivariant"):
        check_symmetry(convolution, fields, cube_group(**F64)[1:3], turn, lambda _, table: table)


@COUPLED
def test_any_direction_may_be_swapped_for_its_antipode(coupled):
    def flip(signs, fields):
        return Fields(
            fields.scalars, fields.vectors * torch.cat([signs**2, signs], 1).repeat_interleave(3, 1)
        )

    convolution, fields = layer((2, 2), (2, 2), coupled), random_fields((3, 2, 3), 2, 2)
    signs = torch.randn(3, 7, 1, **F64).sign()
    check_symmetry(convolution, fields, signs, flip, torch.mul)
    with pytest.raises(AssertionError, match="not equivariant"):
        check_symmetry(convolution, fields, signs, lambda _, x: x, torch.mul)


def test_only_the_coupled_layer_notices_that_the_gradients_alone_were_turned():
    def check(coupled):
        convolution, rotations = layer((2, 2), (2, 2), coupled), random_rotations(3, **F64)
        fields = random_fields((3, 3, 3), 2, 2)
        check_symmetry(convolution, fields, rotations, lambda r, x: turn(r, x, False), turn_table)

    check(coupled=False)
    with pytest.raises(AssertionError, match="not equivariant"):
        check(coupled=True)


@COUPLED
def test_one_set_of_weights_gives_one_answer_on_two_dense_tables(coupled):
    convolution, signal = layer((2, 0), (3, 1), coupled), torch.randn(3, 3, 3, 2, 6, **F64)

    def answer(table):
        out = convolution(Fields.of(signal @ harmonics(table, 2).T), table).scalars
        return fit_harmonics(out, table, 2)

    dense, other = answer(hemisphere(150, **F64)), answer(hemisphere(90, **F64).roll(1, 1))
    assert (dense - other).norm() < 0.03 * dense.norm()
    assert (dense - answer(TABLE)).norm() > 0.1 * dense.norm()


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("shape", [(4, 6, 2), (5, 4, 3)])
def test_gates_norm_and_pooling_commute_with_the_cube(shape, training):
    norm = nn.FieldNorm(2, 2).double().train(training)
    for value in (*norm.parameters(), *norm.buffers()):
        torch.nn.init.uniform_(value, 0.5, 2)

    def network(fields, _):
        return nn.unpool(nn.pool(norm(nn.gate(fields))), fields.scalars.shape[:3])

    fields = random_fields(shape, 4, 2)
    check_symmetry(network, fields, cube_group(**F64), turn, turn_table)
    with pytest.raises(AssertionError, match="not equivariant"):
        check_symmetry(lambda x, _: x.map(torch.relu), fields, cube_group(**F64), turn, turn_table)


def test_pooling_and_norm_against_torch():
    fields = random_fields((4, 6, 2), 3, 2)
    volume = fields.scalars.flatten(3).movedim(-1, 0)[None]
    pooled = torch.nn.functional.avg_pool3d(volume, 2)
    enlarged = torch.nn.functional.interpolate(pooled, scale_factor=2, mode="trilinear")
    for ours, theirs in (
        (nn.pool(fields), pooled),
        (nn.unpool(nn.pool(fields), (4, 6, 2)), enlarged),
    ):
        assert_close(ours.scalars.flatten(3), theirs[0].movedim(0, -1))
    normed = nn.FieldNorm(3, 2).double()(fields)
    expected = torch.nn.functional.batch_norm(
        fields.scalars.flatten(0, 2), None, None, training=True
    )
    assert_close(normed.scalars.flatten(0, 2), expected)
    assert_close(
        normed.vectors.square().sum(-1).mean((0, 1, 2, 4)), torch.ones(2, **F64), atol=1e-4, rtol=0
    )


def test_wrong_channels_are_named():
    with pytest.raises(ValueError, match=r"scalars of shape \(X, Y, Z, 2, 7\), not"):
        layer((2, 1), (1, 1))(random_fields((2, 2, 2), 1, 1), TABLE)


@COUPLED
@pytest.mark.parametrize("slab", [1, 2**27])
@pytest.mark.parametrize("sums", ["take", "convolved"])
def test_a_batch_is_convolved_as_its_members_are(monkeypatch, coupled, slab, sums):
    monkeypatch.setattr(factored, "take", getattr(moments, sums))
    monkeypatch.setattr(factored, "_SLAB", slab)
    convolution, batch = layer((2, 1), (3, 2), coupled), random_fields((2, 5, 3, 2), 2, 1)
    members = [convolution(Fields(*member), TABLE) for member in zip(*batch, strict=True)]
    wanted = Fields(*map(torch.stack, zip(*members, strict=True)))
    assert_close(convolution(batch, TABLE), wanted)
    assert_close(convolution.reference(batch, TABLE), wanted)


def test_the_unet_takes_a_batch_and_normalises_over_it():
    unet = nn.SteerableUNet(1, [(2, 1)] * 3).double()
    batch = torch.randn(2, 7, 6, 5, 1, 7, **F64)
    assert_close(unet(batch[[0, 0]], TABLE)[0], unet(batch[0], TABLE))
    assert not torch.allclose(unet(batch, TABLE)[0], unet(batch[0], TABLE), atol=0)
    unet.eval()
    assert_close(unet(batch, TABLE), torch.stack([unet(x, TABLE) for x in batch]))
