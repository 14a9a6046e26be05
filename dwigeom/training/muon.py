"""Muon (Jordan et al., 2024), for weights of any shape; torch's own takes only matrices."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _DECAY = 0.9, 0.02


def orthogonalised(matrix: Tensor) -> Tensor:
    """Bring each singular value near 1, by five steps of an odd polynomial."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    x = matrix / matrix.norm().clamp_min(1e-20)
    for _ in range(5):
        gram = x @ x.T
        x = 3.4445 * x + (2.0315 * gram @ gram - 4.7750 * gram) @ x
    return x


class Muon(torch.optim.Optimizer):
    """Nesterov's momentum, with each layer's step made equally long in all its directions.

    A few directions rule a plain gradient, so this needs far fewer steps to learn the others.
    """

    def __init__(self, groups: Iterable[dict[str, Any]], lr: float) -> None:
        super().__init__(groups, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is None or not weight.numel():  # a layer with no scalars has no bias
                    continue
                momentum = self.state[weight].setdefault("momentum", torch.zeros_like(weight))
                momentum.lerp_(weight.grad, 1 - _MOMENTUM)
                ahead = weight.grad.lerp(momentum, _MOMENTUM)
                change = orthogonalised(ahead.reshape(len(weight), -1)).reshape(weight.shape)
                weight -= group["lr"] * (change + _DECAY * weight)
