import numpy as np
import pytest
import torch
from torch.testing import assert_close

from dwigeom.geometry import Grid
from dwigeom.io import Image
from dwigeom.nn import roughness
from dwigeom.pairwise.features import cropped, mismatch
from dwigeom.pairwise.flow import _cosine_modes
from dwigeom.pairwise.lbfgs import minimise
from dwigeom.signal.smoothing import apply_filters


def test_lbfgs_solves_each_row_of_a_batch_and_never_goes_up():
    goals, curvature = torch.randn(3, 8), torch.logspace(0, 2, 8)
    seen = []
    x = minimise(lambda x: (x - goals).square() @ curvature, torch.zeros(3, 8), 40, 1, seen.append)
    assert_close(x, goals, atol=1e-3, rtol=0)
    assert seen == sorted(seen, reverse=True) and len(seen) == 40


def test_lbfgs_steps_back_from_a_loss_that_is_not_a_number():
    x = minimise(lambda x: (x - x.log()).sum(1), torch.full((1, 1), 3.0), 30, 100, lambda _: None)
    assert float(x) == pytest.approx(1, abs=0.01)


def test_cosine_modes_weigh_roughness_as_differences_do(oblique):
    grid = oblique((30, 31, 32))
    modes = torch.randn(*grid.shape, 3, dtype=torch.float64)
    bases, weights = _cosine_modes(grid, modes)
    literal = roughness(apply_filters(modes, bases), grid)
    # One divides by the voxels and the other by the pairs of neighbours: 31 against 30.
    assert float((weights[..., None] * modes**2).sum() / literal) == pytest.approx(
        30 / 31, rel=2e-3
    )


def test_mismatch_is_the_log_of_one_minus_correlation_per_order():
    a, b = torch.randn(2, 50, 1, 6, dtype=torch.float64)
    b = b + a + 1
    weights = (torch.arange(50) < 40).double()
    mean = torch.stack([a[:40, 0, 0], b[:40, 0, 0]]).corrcoef()[0, 1]
    shape = torch.cosine_similarity(a[:40, 0, 1:].flatten(), b[:40, 0, 1:].flatten(), 0)
    assert_close(mismatch(a, b, weights), 0.4 * (1.06 - mean).log() + 1.6 * (1.06 - shape).log())


def test_a_crop_keeps_each_voxel_in_its_place_however_the_file_was_stored():
    stored = np.array([[0, -3, 0, 40], [0, 0, 2, -30], [-4, 0, 0, 9], [0, 0, 0, 1.0]])
    mask = np.zeros((20, 24, 30), bool)
    mask[1:9, 8:22, 10:16] = True
    image = Image(mask.astype("f"), stored, mask)
    found = cropped(Grid.of(image).points(), image, mask[::-1])
    assert_close(found.values, found.points)
    assert found.grid.shape == (20, 18, 12) and (found.grid.affine.diagonal() > 0).all()
    assert found.volume == pytest.approx(24 * mask.sum())
    assert found.lesion.sum() == mask[::-1][:12].sum() > 0
