import json

import pytest
import safetensors.torch
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from dwigeom import InputError, models
from dwigeom.geometry import Grid, sample
from dwigeom.models.base import is_ours
from dwigeom.models.catalogue import SHIPPED
from dwigeom.models.voxelwise import boxes
from dwigeom.tasks import load_recipe
from dwigeom.training.recipe import parse_recipe

UNETS, FIBRES = ("unet", "tensor-unet"), models.names("fibres")


class OneDevice(TorchDispatchMode):
    """Refuses mixed devices as a GPU does. By itself `meta` lets some, such as `@`, through."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [x for x in tree_leaves((args, kwargs)) if torch.is_tensor(x) and x.ndim]
        assert len({x.device for x in tensors}) < 2, f"{function} mixes devices"
        return function(*args, **(kwargs or {}))


def test_the_device_check_can_fail():
    with OneDevice(), pytest.raises(AssertionError, match="mixes devices"):
        torch.ones(2, 2, device="meta") @ torch.ones(2, 2)


@pytest.mark.parametrize("name", models.names("registration"))
def test_every_model_follows_its_device_and_dtype(name, brain):
    dtype = torch.float64
    model = load_recipe(f"{name}-quick").build().to("meta", dtype)
    with OneDevice():
        x = model.features(brain.scan)
        loss = model.loss(x, x)
        loss.backward()
        flows = model.flows(x, x, Grid(x.shape, brain.scan.affine))
    for tensor in (
        loss,
        *(flow.positions for flow in flows),
        *(p.grad for p in model.parameters() if p.requires_grad),
    ):
        assert tensor.is_meta and tensor.dtype == dtype
    assert is_ours(model)


@pytest.mark.parametrize("name", [*models.names("segmentation"), "se3-small-shipped", *FIBRES])
def test_every_voxelwise_network_follows_its_device_and_dtype(name, brain):
    model = load_recipe(name).build().to("meta", torch.float64)
    corners = torch.zeros(2, 3, dtype=torch.long, device="meta")
    with OneDevice():
        x = model.features(brain.scan).windows(corners, [2 * model.margin + 1] * 3)
        answers = x.new_ones(2, 1, 1, 1, 3) if name in FIBRES else corners.new_ones(2, 1, 1, 1)
        loss = model.loss(x, answers)
        loss.backward()
    for tensor in (loss, *(p.grad for p in model.parameters())):
        assert tensor.is_meta and tensor.dtype == torch.float64
    assert is_ours(model)


@pytest.mark.parametrize("shape", [(16, 16, 16), (13, 21, 9), (3, 2, 1)])
def test_voxelmorph_takes_any_size_and_starts_at_the_identity(shape):
    moving, fixed = torch.rand(2, *shape)
    flow, _ = models.build("voxelmorph").flows(moving, fixed, Grid.centred(shape, 2.5))
    assert flow.positions.shape == (*shape, 3) and 0 < flow.displacement.abs().max() < 0.2


def test_voxelmorph_loss_is_the_mismatch_under_its_own_flow():
    model, grid = models.build("voxelmorph", smoothness=0.0), Grid.centred((12, 13, 14), 2.5)
    torch.nn.init.normal_(model.unet.head.weight, std=0.02)
    moving, fixed = torch.rand(2, *grid.shape)
    flow = model.flows(moving, fixed, grid)[0]
    warped = sample(moving, grid, flow.positions, outside="border")
    assert flow.displacement.abs().mean() > 0.5
    assert_close(model.loss(moving, fixed), (warped - fixed).square().mean())


class Shift(models.RegistrationNetwork):
    """Moves everything one voxel along x."""

    def features(self, scan):
        return torch.tensor(scan.b0)

    def forward(self, moving, fixed):
        return torch.tensor([2.0, 0, 0]).expand(*fixed[::2, ::2, ::2].shape[:3], 3)


def test_a_network_needs_only_features_and_forward_to_have_a_loss_and_be_refined():
    model, moving = Shift(2.0, 3, smoothness=1.0), torch.rand(9, 8, 7, 2)
    shifted = torch.cat([moving[1:], moving[-1:]])
    assert model.loss(moving, shifted) < 1e-9 < 0.05 < model.loss(moving, moving)
    assert_close(model.warped(moving, model(moving, moving)), shifted, atol=1e-4, rtol=0)
    twice = torch.cat([shifted[1:], shifted[-1:]])
    assert models.Refinement(model, iterations=2).eval().loss(moving, twice) < 1e-9


@pytest.mark.parametrize("tail", [(), (3,)])
def test_boxes_hold_zeros_beyond_the_volume(tail):
    volume, corners = 1 + torch.rand(4, 5, 6, *tail), [[-2, 0, 1], [3, 4, 5], [1, -3, 0], [0, 1, 2]]
    padded = torch.zeros(14, 15, 16, *tail)
    padded[5:9, 5:10, 5:11] = volume
    expected = [padded[i + 5 : i + 8, j + 5 : j + 7, k + 5 : k + 9] for i, j, k in corners]
    assert torch.equal(boxes(volume, torch.tensor(corners), (3, 2, 4)), torch.stack(expected))


@pytest.fixture
def saved(tmp_path):
    model = models.build("voxelmorph", channels=[3, 5], voxel_size=4)
    model.provenance = {"data": "noise"}
    models.save(model, tmp_path / "w.safetensors")
    return model, tmp_path / "w.safetensors"


def test_saving_then_loading_is_the_identity(saved):
    model, path = saved
    loaded = models.load(path)
    assert (loaded.options, loaded.provenance) == (model.options, model.provenance)
    assert_close(loaded.state_dict(), model.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format": 3}, "newer dwigeom"),
        ({"kind": "checkpoint"}, "not a weights file"),
        ({"model": "other"}, "not a model"),
        ({"options": {"channels": [4096] * 8}}, "does not fit"),
        ({"options": {"channels": "many"}}, "channels must be a valid array"),
    ],
)
def test_a_wrong_header_is_named(saved, change, message):
    _, path = saved
    with safetensors.safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["dwigeom"]) | change
    other = path.with_name("other.safetensors")
    safetensors.torch.save_file(
        safetensors.torch.load_file(path), other, {"dwigeom": json.dumps(header)}
    )
    with pytest.raises(InputError, match=message):
        models.load(other)


def test_other_files_are_refused(saved):
    model, path = saved
    path.write_bytes(path.read_bytes()[:-50])
    torch.save(model.state_dict(), path.with_suffix(".pt"))
    for wrong in (path, path.with_suffix(".pt")):
        with pytest.raises(InputError, match="damaged, or is not"):
            models.load(wrong)
    with pytest.raises(InputError, match=r"shipped models are .*voxelmorph"):
        models.load("voxelmorf")


def test_loading_draws_no_random_numbers():
    before = torch.get_rng_state()
    models.load("mvvs")
    assert torch.equal(torch.get_rng_state(), before)


def test_shipped_weights_are_small_and_made_by_their_recipes():
    assert sum(path.stat().st_size for path in SHIPPED.iterdir()) < 15e6
    for name in [*models.names("registration"), "se3-small", "pq-tensor-field", *UNETS]:
        facts = models.load(name).provenance
        assert parse_recipe(facts["recipe"], name) == load_recipe(f"{name}-shipped")
        simulated = "simulated" if name == "se3-small" else "scans simulated on real anatomy"
        assert facts["data"].startswith(simulated)


@pytest.mark.parametrize("name", [x for x in models.names() if x not in models.names("study")])
def test_a_full_network_is_still_ours_once_moved_saved_and_loaded(name, tmp_path):
    recipe = load_recipe(f"{name}-full")
    small = {"channels": [4, 4]} if "channels" in recipe.model else {}
    models.save(recipe.changed(model=small).build().double().eval(), path := tmp_path / "w")
    assert is_ours(models.load(path).to("meta"))
