import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

from dwigeom.geometry import hemisphere
from dwigeom.nn import mmd_loss, mmd_weights, roughness

F64 = {"dtype": torch.float64}
A = torch.diag(torch.tensor([1.7e-3, 3e-4, 3e-4], **F64))
B = torch.diag(torch.tensor([5e-4, 1.2e-3, 6e-4], **F64))


def closed_form(a, b, sigma):
    """Expand the square; for q ~ N(0, σ²I), E exp(−qᵀDq) = det(I + 2σ²D)^(−1/2)."""
    aa, ab, bb = ((torch.eye(3) + 2 * sigma**2 * d).det() ** -0.5 for d in (2 * a, a + b, 2 * b))
    return aa - 2 * ab + bb


def sampled(count, *tensors):
    """Return attenuations and b-values on shells of uneven spacing and unequal size."""
    steps = np.arange(1, count + 1) / count
    sizes = [30 if shell % 2 else 90 for shell in range(count)]
    bvals = np.repeat([0, *(8 * steps + 100 * steps**1.3 + 4) ** 2], [3, *sizes])
    g = torch.cat([hemisphere(size, **F64) for size in (3, *sizes)])
    return *(torch.exp(-torch.tensor(bvals) * (g @ d * g).sum(-1)) for d in tensors), bvals


@pytest.mark.parametrize("sigma", [20, 1000**0.5, 45])
def test_mmd_converges_to_the_closed_form(sigma):
    tensor = A.clone().requires_grad_()
    exact, errors = closed_form(tensor, B, sigma), []
    for count in (3, 6, 24):
        a, b, bvals = sampled(count, tensor, B)
        loss = mmd_loss(a, b, bvals, sigma)
        errors.append(abs(loss / exact - 1).item())
    assert errors[0] > errors[1] > errors[2] and errors[2] < 0.01
    ours, theirs = (torch.autograd.grad(y, tensor)[0] for y in (loss, exact))
    assert (ours - theirs).norm() < 0.02 * theirs.norm()


def test_no_scale_makes_a_plain_mse_the_mmd():
    def ratio(scale):
        a, b, _ = sampled(24, scale * A, scale * B)
        return (a - b).square().mean() / closed_form(scale * A, scale * B, 1000**0.5)

    assert ratio(0.3) > 1.2 * ratio(1)


def test_one_shell_gives_a_scaled_mse():
    a, b = torch.rand(2, 4, 5, 12)
    a[..., :2] = b[..., :2] = 1
    bvals = np.array([0, 0, *np.linspace(990, 1010, 10)])
    beyond_half_sigma = 0.969140  # of the χ distribution with three degrees of freedom
    assert_close(mmd_loss(a, b, bvals), beyond_half_sigma * (a - b)[..., 2:].square().mean(-1))


def test_weights_sum_to_one_and_follow_their_volumes():
    *_, bvals = sampled(4)
    order = np.random.default_rng(0).permutation(len(bvals))
    assert mmd_weights(bvals).sum() == pytest.approx(1)
    assert_close(mmd_weights(bvals[order]), mmd_weights(bvals)[order])


@pytest.mark.parametrize("hand", [1, -1])
def test_roughness_of_a_linear_field_is_its_squared_slope(oblique, hand):
    grid, slope = oblique(hand=hand), torch.randn(3, 3, **F64)
    assert_close(roughness(grid.points(**F64) @ slope + 5, grid), slope.square().sum())


def test_roughness_sees_a_checkerboard_in_one_slice(oblique):
    grid = oblique((4, 1, 5))
    board = torch.tensor(np.indices(grid.shape).sum(0) % 2, **F64).requires_grad_()
    assert roughness(board, grid).item() == pytest.approx(1 / 1.5**2 + 1 / 2.5**2)
    assert gradcheck(lambda field: roughness(field, grid), board)


def test_wrong_arguments_are_named(oblique):
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 3\), not \(2,\)"):
        mmd_loss(torch.ones(2), torch.ones(2), [0, 1000, 1000])
    with pytest.raises(ValueError, match="sigma"):
        mmd_weights([0, 1000], 0)
    with pytest.raises(ValueError, match="expected a field of shape"):
        roughness(torch.ones(3, 7, 8, 9), oblique())
