"""torch's Muon (Jordan et al., 2024), which takes only matrices, for weights of any shape."""

import math
from typing import Any

import torch


class Muon(torch.optim.Muon):
    """Nesterov's momentum, with each layer's step made equally long in all its directions.

    A few directions rule a plain gradient, so this needs far fewer steps to learn the others.
    """

    def __init__(self, groups: list[dict[str, Any]], lr: float) -> None:
        self.matrices, own_groups = {}, []
        for group in groups:
            for weight in group["params"]:
                weight.data = weight.data.contiguous()
                rows, columns = math.prod(weight.shape[:1]), math.prod(weight.shape[1:])
                self.matrices[weight] = matrix = weight.detach().view(rows, columns)
                tall = max(1, rows / max(columns, 1)) ** 0.5  # by which torch lengthens its step
                rates = {"share": group["share"] / tall, "weight_decay": 0.02 * tall}
                own_groups.append({"params": [matrix], **rates})
        super().__init__(own_groups, lr, momentum=0.9)

    def step(self, closure: Any = None) -> Any:
        for weight, matrix in self.matrices.items():
            if weight.grad is not None and weight.numel():  # a layer's bias may be empty
                matrix.grad, weight.grad = weight.grad.reshape(matrix.shape), None
        return super().step(closure)
