from functools import partial

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter
from torch.autograd import gradcheck
from torch.testing import assert_close

from dwigeom.geometry import Grid
from dwigeom.signal import smooth


@pytest.mark.parametrize("shape", [(7, 8, 9), (7, 1, 9)])
@pytest.mark.parametrize("sigma", [0, 1, 4])
def test_smooth_matches_scipy(oblique, shape, sigma):
    grid, volume = oblique(shape, -1), torch.randn(*shape, 2, dtype=torch.float64)
    blur = partial(gaussian_filter, sigma=[*sigma / grid.spacing, 0], mode="constant", truncate=9)
    expected = torch.tensor(blur(volume.numpy()) / blur(np.ones(volume.shape)))
    assert_close(smooth(volume, grid, sigma), expected)
    every_other = Grid([(size + 1) // 2 for size in shape], grid.affine * [2, 2, 2, 1])
    assert_close(smooth(volume, grid, sigma, every_other), expected[::2, ::2, ::2])


def test_gradients_and_grids_that_do_not_share_axes(oblique):
    grid, volume = oblique((2, 3, 4)), torch.randn(2, 3, 4, dtype=torch.float64)
    assert gradcheck(lambda v: smooth(v, grid, 2, grid.respaced(3.0)), volume.requires_grad_())
    with pytest.raises(ValueError, match="share their axes"):
        smooth(volume, grid, 2, oblique(seed=1))


def test_a_mask_is_blurred_as_numbers(oblique):
    grid = oblique()
    mask = torch.rand(grid.shape) > 0.5
    assert_close(smooth(mask, grid, 2), smooth(mask.float(), grid, 2))
