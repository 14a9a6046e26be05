"""Muon (Jordan et al., 2024), for weights of any shape; torch's own takes only matrices."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _DECAY = 0.9, 0.02


def orthogonalised(matrices: Tensor) -> Tensor:
    """Bring each singular value of wide matrices (B, M, N) near 1, by an odd polynomial."""
    x = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp_min(1e-20)
    for _ in range(5):
        gram = x @ x.mT
        x = x.baddbmm(gram.baddbmm(gram, gram, beta=-4.7750, alpha=2.0315), x, beta=3.4445)
    return x


def _wide(weight: Tensor) -> Tensor:
    matrix = weight.view(len(weight), -1)
    return matrix.T if len(matrix) > matrix.shape[1] else matrix


def _level(changes: list[Tensor]) -> None:
    """Orthogonalise in place. A GPU takes many at once, padded with zeros, which stay zero."""
    batches = defaultdict(list)
    for matrix in map(_wide, changes):
        batches[matrix.shape if matrix.is_cpu else len(matrix).bit_length() // 2].append(matrix)
    for matrices in batches.values():
        sizes = map(max, zip(*(matrix.shape for matrix in matrices), strict=True))
        batch = matrices[0].new_zeros(len(matrices), *sizes)
        parts = [batch[n, : len(matrix), : matrix.shape[1]] for n, matrix in enumerate(matrices)]
        torch._foreach_copy_(parts, matrices)
        batch.copy_(orthogonalised(batch))
        torch._foreach_copy_(matrices, parts)


class Muon(torch.optim.Optimizer):
    """Nesterov's momentum, with each layer's step made equally long in all its directions.

    A few directions rule a plain gradient, so this needs far fewer steps to learn the others.
    """

    def __init__(self, groups: Iterable[dict[str, Any]], lr: float) -> None:
        super().__init__(groups, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        for group in self.param_groups:
            # A layer with no scalars has an empty bias.
            weights = [x for x in group["params"] if x.grad is not None and x.numel()]
            for weight in weights:
                if not self.state[weight]:
                    self.state[weight]["momentum"] = torch.zeros_like(weight)
            if weights:
                momenta = [self.state[weight]["momentum"] for weight in weights]
                slopes = [weight.grad.contiguous() for weight in weights]
                torch._foreach_lerp_(momenta, slopes, 1 - _MOMENTUM)
                changes = list(torch._foreach_lerp(slopes, momenta, _MOMENTUM))
                _level(changes)
                torch._foreach_mul_(weights, 1 - group["lr"] * _DECAY)
                torch._foreach_add_(weights, changes, alpha=-group["lr"])
