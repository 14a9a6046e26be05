"""torch's Muon, on flattened weights, gives the steps of the formula."""

import pytest
import torch

from dwigeom.training.muon import Muon

DEVICES = ["cpu", *["cuda"] * torch.cuda.is_available()]


def levelled(matrix):
    left, values, right = torch.linalg.svd(matrix / matrix.norm(), full_matrices=False)
    for _ in range(5):
        values = 3.4445 * values - 4.7750 * values**3 + 2.0315 * values**5
    return left * values @ right


@pytest.mark.parametrize("device", DEVICES)
def test_two_steps_follow_the_formula(device):
    shapes = [(4, 3, 2), (4, 3, 2), (7, 20), (9, 5), (6,), (0,), (30, 2, 3, 3)]
    wanted = [torch.randn(shape, dtype=torch.float64) for shape in shapes]
    weights = [x.to(device, copy=True).requires_grad_() for x in wanted]
    optimiser, momenta = Muon([{"params": weights, "share": 1}], 0.1), [0 * x for x in wanted]
    starts = [x.clone() for x in wanted]
    for group in optimiser.param_groups:
        group["lr"] *= group["share"]
    for _ in range(2):
        for weight, exact, momentum in zip(weights, wanted, momenta, strict=True):
            weight.grad = (slope := torch.randn_like(exact)).to(device)
            momentum += 0.1 * (slope - momentum)
            if len(exact):
                ahead = (0.1 * slope + 0.9 * momentum).reshape(len(exact), -1)
                exact -= 0.1 * (levelled(ahead).view_as(exact) + 0.02 * exact)
        optimiser.step()
    for weight, exact, start in zip(weights, wanted, starts, strict=True):  # it works in bfloat16
        assert (weight.detach().cpu() - exact).norm() <= 0.04 * (exact - start).norm()
