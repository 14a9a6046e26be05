from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dwigeom import InputError, datasets, models, register
from dwigeom.geometry import (
    Grid,
    assert_equivariant,
    cube_group,
    harmonics,
    hemisphere,
    rotate_harmonics,
    rotate_volume,
)
from dwigeom.tasks import score_registration

F64 = {"dtype": torch.float64}
BOTH = pytest.mark.parametrize("name", ["steerable", "steerable-coupled"])
SMALL = {"scalars": [2, 2, 2], "vectors": [1, 2, 1]}


def untrained(name, **options):
    """A model whose every weight and statistic is random, and whose velocity is about a voxel."""
    model = models.build(name, **SMALL, **options).double().eval()
    for key, value in model.state_dict().items():
        value += torch.rand_like(value) / 4 if "variance" in key else torch.randn_like(value) / 10
    return model


def turn_features(rotation, features):
    return rotate_harmonics(rotate_volume(features, rotation), rotation)


def turn_vectors(rotation, field):
    return (rotate_volume(field, rotation).unflatten(-1, (-1, 3)) @ rotation.T).flatten(-2)


def oriented_flow(model, moving, fixed, table):
    grid = Grid.centred(fixed.shape, 2.5)
    flow = model.integrate(model(moving, fixed, table), grid, table)
    shift = flow.positions - grid.points(**F64)[..., None, :]
    assert shift.abs().mean() > 0.01 and (flow.directions - table).abs().mean() > 1e-4
    return torch.cat([shift, flow.directions - table], -1)


@BOTH
def test_the_flow_commutes_with_the_cube_and_with_antipodes(name):
    model, table = untrained(name), hemisphere(7, **F64)
    x = (*torch.randn(2, 9, 6, 10, 1, 6, **F64), table)

    def check(elements, act_in, act_out):
        assert_equivariant(lambda x: oriented_flow(model, *x), x, elements, act_in, act_out)

    def turn(r, x):
        return turn_features(r, x[0]), turn_features(r, x[1]), x[2] @ r.T

    def flip(signs, y):
        return torch.cat([y[..., :3], signs * y[..., 3:]], -1)

    check(cube_group(**F64), turn, turn_vectors)
    signs = [-torch.ones(7, 1, **F64), torch.randn(7, 1, **F64).sign()]
    check(signs, lambda s, x: (*x[:2], s * x[2]), flip)
    with pytest.raises(AssertionError, match="not equivariant"):
        check(cube_group(**F64)[1:2], lambda r, x: (*turn(r, x)[:2], x[2]), turn_vectors)


@BOTH
def test_from_raw_scans_to_the_warp_nothing_depends_on_the_cube_or_the_table(name):
    bvals, bvecs = datasets.gradient_table({1000: 12, 2500: 9})
    model = untrained(name, bvals=[1000, 2500], voxel_size=14)
    scans = [datasets.simulate(n, bvals=bvals, bvecs=bvecs, voxel_size=14).scan for n in (0, 1)]

    def displacement(scans):
        grid = Grid.centred(scans[0].data.shape, 14)
        return model.flows(*map(model.features, scans), grid)[0].displacement

    def turned(rotation, scan, table):
        data, mask = (
            rotate_volume(torch.tensor(x), rotation).numpy() for x in (scan.data, scan.mask)
        )
        order = np.random.default_rng(0).permutation(len(bvals))
        vectors = (-1) ** np.arange(len(bvals))[:, None] * scan.bvecs @ table.T.numpy()
        return replace(
            scan, data=data[..., order], bvals=bvals[order], bvecs=vectors[order], mask=mask
        )

    def check(act_in):
        assert_equivariant(displacement, scans, cube_group(**F64)[1::5], act_in, turn_vectors)

    check(lambda r, scans: [turned(r, scan, r) for scan in scans])
    with pytest.raises(AssertionError, match="not equivariant"):
        check(lambda r, scans: [turned(r, scans[0], r), turned(r, scans[1], r.T @ r)])


@pytest.mark.parametrize(("name", "blind"), [("steerable", True), ("steerable-coupled", False)])
def test_the_published_model_cannot_tell_along_a_fibre_from_across(name, blind):
    model, pair = untrained(name), torch.randn(2, 6, 6, 6, 1, 6, **F64)
    grid, quarter = Grid.centred((6, 6, 6), 2.5), cube_group(**F64)[1]
    along, across = (
        model.flows(*x, grid)[0].displacement for x in (pair, rotate_harmonics(pair, quarter))
    )
    gap = (along - across).norm() / along.norm()
    assert gap < 1e-9 if blind else gap > 0.01


def test_the_input_is_the_low_passed_attenuation_at_the_model_s_b_values(tensor_scan):
    tensor, grid = np.diag([1.2e-3, 0.6e-3, 0.4e-3]), Grid.centred((3, 3, 3), 2.5)
    scan = replace(tensor_scan(grid, tensor, ((1100, 40), (3000, 30))), mask=np.ones(grid.shape))
    model = untrained("steerable", bvals=[1000, 2000], directions=20, standardise=False)
    table, features = model.table(), model.features(scan)
    assert features.shape == (3, 3, 3, 2, 15)
    decay = (table @ torch.tensor(tensor) * table).sum(1)
    expected = torch.exp(-torch.tensor([[1000.0], [2000]]) * decay)
    assert_close(features[1, 1, 1] @ harmonics(table, 4).T, expected, atol=0.01, rtol=0)


@pytest.mark.parametrize(("loss", "weights"), [("mmd", [0.368, 0.601]), ("mse", [0.5, 0.5])])
def test_at_zero_velocity_the_loss_weighs_the_shells(loss, weights):
    model = untrained("steerable", bvals=[1000, 3000], loss=loss)
    torch.nn.init.zeros_(model.unet.head.weight)
    for shell, weight in enumerate(weights):
        moving, fixed = torch.zeros(2, 4, 4, 4, 2, 6, **F64)
        moving[..., shell, 0] = (4 * torch.pi) ** 0.5  # an attenuation of 1 in every direction
        assert model.loss(moving, fixed).item() == pytest.approx(weight, abs=0.002)


@pytest.mark.parametrize(("coefficient", "weight"), [(0, 0.25), (3, 1.0)])
def test_isotropy_weighs_the_mean_over_directions_alone(coefficient, weight):
    moving, fixed = torch.zeros(2, 4, 4, 4, 1, 6, **F64)
    moving[..., coefficient] = 1
    still = torch.zeros(2, 2, 2, 6, 6, **F64)
    whole, spared = (
        untrained("steerable", isotropy=isotropy).cost(still, moving, fixed)[0].item()
        for isotropy in (1.0, 0.25)
    )
    assert whole > 0.01 and spared == pytest.approx(weight * whole)


def test_coherence_is_free_only_if_directions_turn_with_their_places():
    penalised, free = (untrained("steerable", coherence=weight) for weight in (1.0, 0.0))
    table, pair = penalised.table(), torch.randn(2, 32, 32, 32, 1, 6, **F64)
    axis, places = torch.tensor([0, 0, 0.1], **F64), Grid.centred((16, 16, 16), 5.0).points(**F64)
    shift = (places @ torch.linalg.cross(axis[None], torch.eye(3, **F64)))[..., None, :]
    shift = shift.expand(-1, -1, -1, 6, 3)
    turn = torch.linalg.cross(axis[None], table).expand_as(shift)

    def penalty(*parts):
        velocity = torch.cat(parts, -1)
        return penalised.cost(velocity, *pair)[0] - free.cost(velocity, *pair)[0]

    rigid = penalty(shift, turn)
    assert rigid < 0.05 * penalty(shift, 0 * turn)
    assert rigid < 0.05 * penalty(0 * shift, turn)
    # These shifts lie 1/6 mm² from their mean over directions.
    assert penalty(table.square() + 0 * shift, 0 * turn).item() == pytest.approx(0.005 / 6)


def test_without_its_part_on_the_sphere_the_flow_turns_nothing():
    model, pair = untrained("steerable", turn=False), torch.randn(2, 4, 4, 4, 1, 6, **F64)
    velocity = model(*pair)
    assert velocity[..., :3].all() and not velocity[..., 3:].any()


@pytest.mark.parametrize(
    "options",
    [{"scalars": [4]}, {"vectors": [4, 4]}, {"bvals": [0]}, {"directions": 5}, {"blur": -1}],
)
def test_wrong_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        models.build("steerable", **options)


@pytest.mark.slow
def test_the_optimiser_goes_on_from_the_network(brain, twin):
    alone, refined = (
        register(twin.scan, brain.scan, model="steerable", refine=r) for r in (False, True)
    )
    errors = [score_registration(twin, brain, r.deformation)["error_mm"] for r in (alone, refined)]
    assert errors[1] < errors[0]
    assert any(
        "b = 2000" in note for note in models.build("steerable", bvals=[2000]).notes(brain.scan)
    )
    idle = models.build("steerable", **SMALL)  # the control: a network that predicts no motion
    cold = register(twin.scan, brain.scan, model=idle, refine=True)
    assert (
        refined.metrics["losses"]["flow 4.5 mm"][0]
        < cold.metrics["losses"]["flow 4.5 mm"][0] - 0.05
    )
    with pytest.raises(InputError, match="needs a model"):
        register(twin.scan, brain.scan, refine=True)
