import pytest
import torch

import dwigeom
from dwigeom import InputError, geometry, models, tasks, warp
from dwigeom.geometry import Grid


@pytest.mark.parametrize("name", ["mvc", "mvvs"])
@pytest.mark.parametrize(("shape", "stride"), [((9, 8, 7), 1), ((9, 8, 7), 2), ((3, 2, 1), 2)])
def test_any_size_starts_at_the_identity_and_every_weight_learns(name, shape, stride):
    model = models.build(name, head=[3, 4], channels=[4, 4], stride=stride)
    moving, fixed = torch.rand(2, *shape, 15)
    flow, _ = model.flows(moving, fixed, Grid.centred(shape, 2.5))
    assert flow.positions.shape == (*shape, 3) and 0 < flow.displacement.abs().max() < 0.2
    model.loss(moving, fixed).backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in model.parameters())


@pytest.mark.parametrize(("stride", "background"), [(1, 0.0), (2, 0.1)])
def test_without_a_head_the_u_net_reads_the_densities(stride, background):
    model = models.build("mvc", head=[], channels=[4, 4], stride=stride, background=background)
    moving, fixed = torch.rand(2, 9, 8, 7, 15)
    assert model(moving, fixed).shape == (5, 4, 4, 3) and not list(model.head.parameters())
    model.loss(moving, fixed).backward()
    assert model.unet.down[0][0][0].weight.grad.any((0, 2, 3, 4)).all()


@pytest.mark.parametrize("reorient", [True, False])
def test_the_loss_vanishes_under_its_own_flow_only_with_reorientation(reorient):
    model = models.build("mvc", channels=[4], stride=1, smoothness=0.0, reorient=reorient)
    grid, moving = Grid.centred((10, 11, 12), 2.5), torch.rand(10, 11, 12, 15)
    velocity = 3 * torch.randn(5, 6, 6, 3)
    model.forward = lambda *pair: velocity
    flow = model.flows(moving, moving, grid)[0]
    resampled = geometry.sample(moving, grid, flow.positions, outside="border")
    loss = model.loss(moving, warp.reorient_fodfs(resampled, flow.jacobian()))
    assert loss < 1e-8 if reorient else loss > 1e-3


@pytest.mark.parametrize("filled", [0, 4, 10])
def test_leaving_empty_voxels_unturned_changes_nothing(filled):
    model, fodfs = models.build("mvc", channels=[4]), torch.rand(10, 11, 12, 15)
    fodfs[filled:] = 0
    velocity = 3 * torch.randn(5, 6, 6, 3)
    whole, spared = (model.train(flag).warped(fodfs, velocity) for flag in (True, False))
    torch.testing.assert_close(spared, whole, atol=3e-3, rtol=0)


def test_the_full_recipe_has_the_papers_head():
    with torch.device("meta"):
        model = tasks.load_recipe("mvvs-full").build()
    shapes = [tuple(layer.weight.shape[:3]) for layer in model.head[:-1]]
    assert shapes == [(8, 2, 3), (16, 8, 3), (32, 16, 3), (32, 32, 3)]


@pytest.mark.parametrize("option", [{"head": [1]}, {"stride": 3}, {"order": 5}, {"directions": 2}])
def test_a_wrong_option_is_named(option):
    with pytest.raises(InputError, match=f"{next(iter(option))} must"):
        models.build("mvc", **option)


def test_shipped_weights_improve_on_affine_for_another_brain_and_table(brain, twin):
    affine, network = (
        tasks.score_registration(
            twin, brain, dwigeom.register(twin.scan, brain.scan, **options).deformation
        )
        for options in ({"transform": "affine"}, {"model": "mvvs"})
    )
    assert network["error_mm"] < 0.9 * affine["error_mm"] and network["folded"] == 0
