from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import dwigeom
from dwigeom import InputError, datasets, geometry, models, signal, tasks
from dwigeom.models import symmetry

CUBE = geometry.cube_group(dtype=torch.float64)
SIDE = 7  # one window


@pytest.fixture(scope="module")
def scan():
    """Noise, so that no symmetry comes from the data."""
    grid, table = geometry.Grid.centred((SIDE,) * 3, 2.5), datasets.gradient_table({1000: 6})
    data = np.random.default_rng(0).uniform(0.2, 0.6, (*grid.shape, 7)) + (table[0] == 0)
    return dwigeom.Scan(data, grid.affine, *table, np.ones(grid.shape, bool))


def answer(model, scan, voxels, table):
    """Return the middle voxel's probabilities, or its fibre's vvᵀ turned back."""
    data = geometry.rotate_volume(torch.tensor(scan.data), voxels).numpy()
    samples = model.features(replace(scan, data=data, bvecs=scan.bvecs @ table.numpy().T))
    found = model.predict(samples, torch.tensor(scan.mask))[(SIDE // 2,) * 3]
    if isinstance(model, models.SegmentationNetwork):
        return found
    return torch.outer(found @ table, found @ table)


@pytest.mark.parametrize("task", ["tissue", "fibre"])
def test_only_the_equivariant_one_follows_a_turn_of_the_head(task, scan):
    errors = {}
    for kind in ("tensor-field", "cnn"):
        model = models.build(f"{task}-{kind}").double()
        upright = answer(model, scan, CUBE[0], CUBE[0])
        errors[kind] = [
            float((answer(model, scan, voxels, table) - upright).abs().max())
            for voxels, table in ((CUBE[1], CUBE[1]), (CUBE[2], CUBE[2]), (CUBE[0], CUBE[1]))
        ]
    *head, table_alone = errors["tensor-field"]
    assert max(head) < 1e-6 and min(table_alone, *errors["cnn"]) > 1e-3


@pytest.mark.parametrize("task", ["tissue", "fibre"])
def test_both_have_one_input_and_one_view(task, scan):
    plain, equivariant = models.build(f"{task}-cnn"), models.build(f"{task}-tensor-field")
    assert_close(plain.features(scan)[...], equivariant.features(scan)[...])
    assert (plain.margin, plain.width) == (equivariant.margin, equivariant.width)


def test_with_no_correction_it_is_a_tensor_fit(scan):
    scan = replace(scan, data=np.where(scan.bvals == 0, 1, scan.data))
    model = models.build("fibre-cnn")
    torch.nn.init.zeros_(model.body.layers[-1].weight)
    ours = model.predict(model.features(scan), torch.tensor(scan.mask))
    theirs = signal.principal_direction(signal.fit_tensors(scan))
    assert (ours * theirs).sum(-1).abs().min() > 0.999


def test_the_losss_long_axis_is_the_eigenvector():
    harmonics = torch.randn(200, 5, dtype=torch.float64)
    values, vectors = torch.linalg.eigh(symmetry._as_matrix(harmonics))
    clear, axes = values[:, 2] - values[:, 1] > 0.4, vectors[..., 2]
    expected = axes[:, :, None] * axes[:, None]
    assert_close(symmetry._long_axis(harmonics)[clear], expected[clear], atol=1e-3, rtol=0)


def test_it_learns_fibres_is_scored_by_the_angle_and_segments_nothing(brain, tmp_path):
    quick = tasks.load_recipe("fibre-tensor-field-quick")
    recipe = replace(
        quick,
        model=quick.model | {"voxel_size": 6.0, "layers": 1},
        data=replace(quick.data, source="drawn", validation=1, test=1, scans=None),
        training=replace(quick.training, epochs=1, examples=20, crop=6),
    )
    run = dwigeom.train(recipe, tmp_path)
    assert run.log[-1]["validation_loss"] < run.log[0]["validation_loss"]
    upright, turned = dwigeom.evaluate(tmp_path)
    assert 0 < upright["angle"] < 25 and turned["angle"] == pytest.approx(upright["angle"], abs=0.1)
    with pytest.raises(InputError, match="not a network that segments"):
        dwigeom.segment(brain.scan, model=tmp_path)
