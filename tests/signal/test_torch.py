"""The differentiable functions behave like torch's own."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

from dwigeom import signal
from dwigeom.geometry import Grid, hemisphere

GRID = Grid.centred((3, 4, 5), 2.0)


def tensors(x):
    """Make tensors of a brain's size, whose squares are below the range of float16."""
    return 1e-4 * (x + x.mT + torch.diag(x.new_tensor([12, 6, 2])))


CASES = {  # a function, and what makes its input from noise of a shape
    "smooth": (partial(signal.smooth, grid=GRID, sigma=2.0), torch.clone, (*GRID.shape, 2)),
    "root_density": (
        lambda x: signal.root_density(x, hemisphere(9).to(x), background=0.1),
        lambda x: (x + 10 * torch.eye(6)[0]) / 20,
        (4, 6),
    ),
    "mean_diffusivity": (lambda x: 1e3 * signal.mean_diffusivity(x), tensors, (4, 3, 3)),
    "fractional_anisotropy": (signal.fractional_anisotropy, tensors, (4, 3, 3)),
    "colour_fa": (signal.colour_fa, tensors, (4, 3, 3)),
}
pytestmark = pytest.mark.parametrize(("function", "make", "shape"), CASES.values(), ids=CASES)


def step(function, x):
    x = x.detach().requires_grad_()
    out = function(x).float()
    return out, *torch.autograd.grad(out.sin().sum(), x)


def test_second_derivatives(function, make, shape):
    x = torch.rand(shape, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda x: function(make(x)), x, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16])
def test_autocast_and_half_precision(function, make, shape, dtype):
    x = make(torch.rand(shape))
    with torch.autocast("cpu", torch.bfloat16):
        found = function(x.to(dtype)).float()
    wanted = function(x)
    assert (found - wanted).norm() <= 2 * torch.finfo(dtype).eps * wanted.norm()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # from torch's own compiler
@pytest.mark.slow
def test_one_graph(function, make, shape):
    x = make(torch.rand(shape))
    compiled = torch.compile(function, backend="aot_eager", fullgraph=True)
    assert_close(step(compiled, x), step(function, x), rtol=1e-4, atol=1e-4)


def test_a_wrong_shape_is_named(function, make, shape):
    with pytest.raises(ValueError, match=r"expected .*, not \(?7"):
        function(torch.rand(7, 7, 7))
