from dataclasses import replace

import numpy as np
import pytest
import torch

from dwigeom import InputError, datasets, geometry, models

CUBE = geometry.cube_group(dtype=torch.float64)


@pytest.fixture(scope="module")
def scan():
    bvals, bvecs = datasets.gradient_table({1000: 9, 2000: 12})
    whole = datasets.simulate(voxel_size=8, bvals=bvals, bvecs=bvecs).scan
    inner = np.s_[:21, 2:23, :21]
    return replace(whole, data=whole.data[inner], mask=whole.mask[inner])


def logits(model, scan, voxels, table):
    data, mask = (
        geometry.rotate_volume(torch.tensor(x).double(), voxels).numpy()
        for x in (scan.data, scan.mask)
    )
    scan = replace(
        scan, data=data.astype(np.float32), mask=mask > 0.5, bvecs=scan.bvecs @ table.numpy().T
    )
    middle = slice(10 - model.margin, 11 + model.margin)
    with torch.no_grad():
        return model(model.features(scan)[None, middle, middle, middle]).flatten()[1:]


@pytest.mark.parametrize(
    "options",
    [{}, {"size": 3, "bvals": [1000, 2000], "points": 14}, {"size": 3, "standardise": False}],
)
def test_it_is_exact_under_the_cubes_rotations_of_the_head(scan, options):
    model = models.build("pq-tensor-field", voxel_size=8, **options).double().eval()
    upright = logits(model, scan, CUBE[0], CUBE[0])
    for rotation in CUBE[1:3]:  # these two make the whole group
        assert (logits(model, scan, rotation, rotation) / upright - 1).abs().max() < 1e-9
    assert (logits(model, scan, CUBE[0], CUBE[1]) / upright - 1).abs().max() > 1e-5


def test_it_has_the_papers_five_layers():
    model = models.build("pq-tensor-field")
    gates = [model.gate, *model.body[1::2]]
    assert [gate.out_types for gate in gates] == [(7, 4), (20, 5), (10, 3), (5, 2)]
    assert model.body[-1].out_types == (1,) and model.margin == 10


def test_its_features_are_the_first_layer_on_the_scans_own_table(scan):
    model = models.build("pq-tensor-field", size=3, standardise=False).double()
    box, first = np.s_[8:12, 8:11, 8:11], model.first
    samples, volumes = model.features(scan), scan.shells[0].volumes
    signal, q = samples.values[samples.index[box]], torch.tensor(scan.bvecs[volumes])
    literal = first.reference(
        signal.tile(2)[None, ..., None], torch.cat([q, -q]), torch.eye(3).double()[:1]
    )
    ours = first.from_moments(samples[box][None, ..., 1:2].mT, torch.tensor(1.0).double())
    torch.testing.assert_close(ours, literal)


@pytest.mark.parametrize("option", [{"size": 4}, {"vectors": [1]}, {"bvals": [900, 900]}])
def test_a_wrong_option_is_named(option):
    with pytest.raises(InputError, match=next(iter(option))):
        models.build("pq-tensor-field", **option)
