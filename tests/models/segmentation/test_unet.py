from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import dwigeom
from dwigeom import InputError, datasets, geometry, models, nn, tasks
from dwigeom import anatomy as structures
from dwigeom.models.grids import grid_about
from dwigeom.nn.unet import convolve
from dwigeom.signal.downsampling import to_order_two

SMALL = {
    "unet": {"channels": [6, 8]},
    "tensor-unet": {"scalars": [4, 4], "vectors": [2, 2], "tensors": [1, 1]},
}


@pytest.fixture(scope="module")
def scan():
    """Noise, so that no symmetry comes from the data."""
    grid, table = grid_about(structures.MIDDLE, (8, 8, 8), 6.0), datasets.gradient_table({1000: 9})
    data = np.random.default_rng(0).uniform(0.2, 0.6, (*grid.shape, 10)) + (table[0] == 0)
    return dwigeom.Scan(data, grid.affine, *table)


def logits(model, scan, rotation):
    """Turn the voxels and the table together, and turn the answer back."""
    data = geometry.rotate_volume(torch.tensor(scan.data), rotation).numpy()
    turned = replace(scan, data=data, bvecs=scan.bvecs @ rotation.numpy().T)
    return geometry.rotate_volume(model(model.features(turned)[None])[0], rotation.T)


@pytest.mark.parametrize("name", SMALL)
def test_only_the_tensor_unet_commutes_with_the_cube_and_neither_with_a_mirror(name, scan):
    model, turns = (
        models.build(name, **SMALL[name]).double(),
        geometry.cube_group(dtype=torch.float64),
    )
    upright = logits(model, scan, turns[0])
    assert_close(upright.exp().sum(-1), upright.new_ones(8, 8, 8))
    errors = [(logits(model, scan, turn) - upright).abs().max() for turn in turns[1::4]]
    assert max(errors) < 1e-8 if name == "tensor-unet" else min(errors) > 1e-3
    assert (logits(model, scan, -turns[0]) - upright).abs().max() > 1e-3


def test_the_compass_points_along_x_in_a_head_that_stands_upright(anatomy):
    model = models.load("tensor-unet")
    grid = grid_about(structures.MIDDLE, (40, 40, 40), model.voxel_size)
    with torch.no_grad():
        axes = model._fields(model.features(model.resampled(anatomy.scan, grid))[None])[2]
    forwards, up = torch.nn.functional.normalize(axes[0].mean(0).T)
    assert torch.linalg.cross(forwards, up)[0] > 0.8


def test_a_prediction_is_the_mean_of_the_scan_and_its_mirror_image(scan):
    model, eye = models.build("unet", **SMALL["unet"]).double(), torch.eye(3, dtype=torch.float64)
    mirror = eye * torch.tensor([-1, 1, 1])
    swapped = logits(model, scan, mirror)[..., list(structures.MIRRORED)]
    found = model.predict(model.features(scan), torch.ones(8, 8, 8, dtype=torch.bool))
    assert_close(found, (logits(model, scan, eye).exp() + swapped.exp()) / 2)


def test_the_input_ignores_the_gain_and_needs_only_six_directions(scan):
    model = models.build("unet", **SMALL["unet"])
    expected = model.features(scan).values
    assert_close(model.features(replace(scan, data=1e4 * scan.data)).values, expected)
    small = to_order_two(scan, scan.shells[0].volumes)
    assert_close(model.features(small).values, expected, atol=0.05, rtol=0)


def test_the_loss_is_cross_entropy_and_dice_on_the_shares(scan):
    model = models.build("unet", **SMALL["unet"]).double()
    samples, labels = model.features(scan)[None], torch.randint(33, (1, 8, 8, 8, 4))
    logs = model(samples)
    kinds = torch.nn.functional.one_hot(torch.tensor(structures.KIND_OF)).double()
    found, true = (logs.exp() @ kinds).flatten(0, 3), kinds[labels].mean(-2).flatten(0, 3)
    sizes = true.square().sum(0)
    dice = 2 * (found * true).sum(0) / (found.square().sum(0) + sizes + 1)
    missed = np.average(1 - dice.detach(), weights=sizes / (sizes + 20))
    assert_close(model.loss(samples, labels + 1), 2 * missed - logs.gather(-1, labels).mean())


@pytest.mark.parametrize("shape", [(1, 3, 6, 7, 8), (2, 3, 6, 7, 8), (1, 16, 40, 40, 3)])
def test_each_layout_gives_torchs_convolution(shape):
    x, kernel = torch.randn(shape, requires_grad=True), torch.randn(4, shape[1], 3, 3, 3)
    inputs = x, kernel.requires_grad_()
    ours, theirs = convolve(*inputs, 1), torch.nn.functional.conv3d(*inputs, padding=1)
    slopes = (torch.autograd.grad(out.square().mean(), inputs) for out in (ours, theirs))
    assert_close((ours, next(slopes)), (theirs, next(slopes)), atol=1e-4, rtol=1e-4)


def test_the_gate_without_a_norm_is_its_formula():
    x = torch.randn(5, 2 + 2 + 3 + 5)
    parts = [x[:, :2] * x[:, :2].sigmoid(), x[:, 4:7] * x[:, 2:3].sigmoid()]
    expected = torch.cat([*parts, x[:, 7:] * x[:, 3:4].sigmoid()], 1)
    assert_close(nn.TensorGate((2, 1, 1), norm=False)(x), expected)


@pytest.mark.parametrize("name", SMALL)
def test_it_learns_from_synthetic_scans_and_its_weights_load(name, anatomy, tmp_path):
    quick = tasks.load_recipe(f"{name}-quick")
    recipe = replace(
        quick,
        model=quick.model | SMALL[name] | {"voxel_size": 5.0},
        data=replace(quick.data, train=1),
        training=replace(quick.training, epochs=1, examples=30, crop=8, learning_rate=0.05),
    )
    run = dwigeom.train(recipe, tmp_path)
    assert run.log[-1]["validation_loss"] < 0.9 * run.log[0]["validation_loss"]
    loaded = models.load(tmp_path)
    assert_close(loaded.state_dict(), run.model.state_dict(), atol=0, rtol=0)
    assert 1000 < loaded.template_scan().mask.sum() * 6**3 / 1000 < 2200


def test_other_data_and_an_untrained_network_are_refused(brain, tmp_path):
    with pytest.raises(InputError, match="learns from label maps"):
        dwigeom.train(tasks.load_recipe("unet").changed(data={"source": "drawn"}), tmp_path)
    with pytest.raises(InputError, match="use my-scan"):
        dwigeom.train("unet-quick", tmp_path, data=brain.scan, labels=brain.tissue)
    with pytest.raises(InputError, match="has no template"):
        dwigeom.segment(brain.scan, model=models.build("unet", **SMALL["unet"]))
