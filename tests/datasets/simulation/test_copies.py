import numpy as np
import pytest
import torch

from dwigeom import InputError, datasets, signal
from dwigeom.tasks import score_registration
from dwigeom.warp import Deformation


def test_the_truth_brings_a_copy_back(brain, twin):
    identity = Deformation.from_matrix(torch.eye(4), twin.truth.grid)
    true, none = (score_registration(twin, brain, field) for field in (twin.truth, identity))
    assert true["dice"] > 0.7 > 0.6 > none["dice"]
    assert true["angle"] < 10 < 15 < none["angle"]
    assert true["folded"] == 0 and true["error_mm"] < 1e-3


def test_orientation_maps_follow_the_signal(twin):
    tensors = signal.fit_tensors(twin.scan)
    fibres = torch.from_numpy(twin.orientations["CC"])
    core = fibres.any(-1) & (signal.fractional_anisotropy(tensors) > 0.5)
    cosine = (signal.principal_direction(tensors[core]) * fibres[core]).sum(-1).abs()
    assert cosine.median() > np.cos(np.radians(8))


def test_the_seed_decides_the_copy(brain):
    a, b, other = (datasets.deformed_copy(brain, seed) for seed in (4, 4, 5))
    assert np.array_equal(a.scan.data, b.scan.data)
    assert (a.truth.positions - other.truth.positions).norm(dim=-1).mean() > 3
    assert set(np.unique(a.tissue)) == {0, 1, 2, 3, 4}


def test_another_b_value_keeps_the_diffusivity(brain):
    def diffusivity(b):
        bvals, bvecs = datasets.gradient_table({b: 20})
        scan = datasets.deformed_copy(brain, 0, bvals=bvals, bvecs=bvecs, snr=1e4).scan
        return signal.mean_diffusivity(signal.fit_tensors(scan))[torch.tensor(scan.mask)].median()

    assert abs(diffusivity(1500) / diffusivity(1000) - 1) < 0.01


@pytest.mark.parametrize(
    ("options", "message"), [({"snr": 0}, "snr must be"), ({"bvals": [0, 1000]}, "both bvals")]
)
def test_a_faulty_protocol_is_named(brain, options, message):
    with pytest.raises(InputError, match=message):
        datasets.deformed_copy(brain, 0, **options)
