"""A GPU gives what the CPU gives. These are skipped without one, real or emulated."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch

import dwigeom
from dwigeom import models, tasks
from dwigeom.warp.tensors import reorient_tensors

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")
# Between them they have every layer and every loss.
NETWORKS = """voxelmorph mvvs steerable-coupled bundle s2cnn se3-small rotated-cnn pq-tensor-field
    fibre-tensor-field unet tensor-unet"""


@pytest.mark.parametrize("name", NETWORKS.split())
def test_a_loss_and_its_gradient(name, request, monkeypatch, tmp_path):
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
    recipe = tasks.load_recipe(f"{name}-quick")
    data = replace(recipe.data, train=1, validation=1, test=0, scans=None)
    if name.endswith("unet"):
        request.getfixturevalue("anatomy")
    else:
        monkeypatch.setenv("DWIGEOM_CACHE", str(tmp_path))
        data = replace(data, source="drawn")
    recipe = replace(recipe, model=recipe.model | {"voxel_size": 6.0}, data=data)
    task = tasks.open_task(recipe)
    model = task.model
    with torch.no_grad():  # a flow starts at the identity, where half of the gradient is zero
        for weight in model.parameters():
            weight += 0.02 * torch.randn_like(weight)
    example = task.examples("train")[0]

    def on(device):
        own = deepcopy(model).to(device)
        loss = own.loss(*(x.to(device) for x in example))
        assert loss.device.type == device
        weights = [weight for weight in own.parameters() if weight.requires_grad]
        slopes = torch.autograd.grad(loss, weights, materialize_grads=True)
        return loss.item(), torch.cat([slope.flatten().cpu() for slope in slopes])

    (wanted, exact), (found, slope) = on("cpu"), on("cuda")
    assert found == pytest.approx(wanted, rel=1e-3)
    assert (slope - exact).norm() < 1e-2 * exact.norm()


@pytest.mark.parametrize("model", [None, "voxelmorph", "mvvs", "steerable"])
def test_register_agrees_and_answers_on_the_cpu(model, brain, twin):
    if model:
        model = models.load(model)
        model.iterations = 1
    wanted, found = (
        dwigeom.register(twin.scan, brain.scan, model=model, device=device)
        for device in ("cpu", "cuda")
    )
    gaps = (found.deformation.positions - wanted.deformation.positions).norm(dim=-1)
    assert gaps.numpy()[brain.scan.mask].mean() < 0.3 and found.inverse.positions.is_cpu
    points, directions = torch.zeros(3, 3), torch.eye(3)
    assert (found.carry(points, directions)[1] - wanted.carry(points, directions)[1]).norm() < 0.2
    assert np.corrcoef(found.warped.data.ravel(), wanted.warped.data.ravel())[0, 1] > 0.99


@pytest.mark.filterwarnings("ignore::dwigeom.InputWarning")
def test_segment_agrees(brain):
    wanted, found = (dwigeom.segment(brain.scan, device=device) for device in ("cpu", "cuda"))
    assert (found.labels == wanted.labels)[brain.scan.mask].mean() > 0.99


def test_a_whole_brain_of_tensors_is_reoriented():
    """CUDA's batched eigensolver has a limit, which a brain is far beyond."""
    roots, turn = torch.randn(100_000, 3, 3), torch.eye(3).roll(1, 0)
    tensors = roots @ roots.mT
    found = reorient_tensors(tensors.cuda(), turn.cuda()).cpu()
    torch.testing.assert_close(found, turn.T @ tensors @ turn, atol=1e-3, rtol=0)
