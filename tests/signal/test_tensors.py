from dataclasses import replace

import numpy as np
import pytest
import torch
from dipy.core.gradients import gradient_table
from dipy.reconst.dti import TensorModel
from numpy.testing import assert_allclose

from dwigeom import signal
from dwigeom.geometry import random_rotations

ROTATIONS = random_rotations(24).reshape(2, 3, 4, 3, 3)
TENSORS = ROTATIONS * torch.tensor([1.5e-3, 5e-4, 3e-4]) @ ROTATIONS.mT


@pytest.mark.parametrize(
    ("b0", "weighted", "expected"),
    [
        ((90, 110), 25, 0.25),
        ((100, 100), 150, 1),
        ((100, 100), -5, 0),
        ((0, 0), 5, 0),
        ((-10, -10), -5, 0),
        ((100, 100), np.nan, 0),
        ((np.nan, 100), 5, 0),
    ],
)
def test_attenuation_of_odd_voxels(oblique, tensor_scan, b0, weighted, expected):
    scan = tensor_scan(oblique((2, 3, 4)), TENSORS)
    scan.data[0, 0, 0] = [*b0, *[weighted] * 30]
    assert_allclose(signal.attenuation(scan)[0, 0, 0, 2:], expected)
    assert signal.colour_fa(signal.fit_tensors(scan)).isfinite().all()


@pytest.mark.parametrize("dtype", [np.int16, np.float64])
def test_attenuation_is_float32_and_leaves_the_scan_alone(oblique, tensor_scan, dtype):
    scan = tensor_scan(oblique((2, 3, 4)), TENSORS)
    data = (300 * scan.data).astype(dtype)[::-1]
    result = signal.attenuation(replace(scan, data=data))
    assert result.dtype == torch.float32
    assert_allclose(result, data / 30000, rtol=1e-6)


def test_two_shells_give_back_the_tensors_inside_the_mask(oblique, tensor_scan):
    scan = tensor_scan(oblique((2, 3, 4)), TENSORS, [(1000, 6), (2500, 20)])
    mask = torch.rand(2, 3, 4) > 0.3
    fitted = signal.fit_tensors(replace(scan, mask=mask.numpy()))
    assert_allclose(fitted, TENSORS * mask[..., None, None], atol=1e-8)
    assert not signal.fractional_anisotropy(fitted)[~mask].any()


def test_a_noisy_fit_matches_dipy(oblique, tensor_scan):
    scan = tensor_scan(oblique((2, 3, 4)), TENSORS)
    # DIPY also fits S₀. On one shell that is the same fit if the b = 0 volumes agree.
    scan.data[..., 2:] += 3 * torch.randn(2, 3, 4, 30).numpy()
    table = gradient_table(scan.bvals, bvecs=scan.bvecs)
    theirs, ours = TensorModel(table, fit_method="OLS").fit(scan.data), signal.fit_tensors(scan)
    assert_allclose(ours, theirs.quadratic_form, atol=1e-8)
    assert_allclose(signal.fractional_anisotropy(ours), theirs.fa, atol=1e-5)
    assert_allclose(signal.mean_diffusivity(ours), theirs.md, rtol=1e-5)
    assert_allclose(signal.colour_fa(ours), theirs.color_fa, atol=1e-4)


def test_a_denormal_b0_gives_no_warning(oblique, tensor_scan):
    scan = tensor_scan(oblique(), torch.eye(3) / 1000)
    scan.data[..., :2] = 1e-40
    assert (signal.attenuation(scan) == 1).all()


def test_fa_has_a_gradient_of_zero_where_it_is_zero():
    tensors = torch.stack([torch.zeros(3, 3), torch.eye(3)]).requires_grad_()
    signal.fractional_anisotropy(tensors).sum().backward()
    assert not tensors.grad.any()
