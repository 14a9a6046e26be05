"""L-BFGS for a batch of independent problems, on a fixed budget of evaluations.

torch.optim has no batched form, and its first use imports a compiler for longer than a whole
registration takes.
"""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

from dwigeom.geometry import dot

Observer = Callable[[float], None]
# Each entry is a step, the change of slope over it, and one over their dot product.
History = deque[tuple[Tensor, Tensor, Tensor]]
_MEMORY = 10


def _newton_direction(slope: Tensor, history: History, scale: Tensor) -> Tensor:
    """Multiply `slope` by the inverse Hessian that `history` implies: the two-loop recursion."""
    direction, shares = slope.clone(), []
    for step, change, weight in reversed(history):
        shares.append(weight * dot(step, direction))
        direction.addcmul_(shares[-1], change, value=-1)
    direction *= scale
    for step, change, weight in history:
        direction.addcmul_(shares.pop() - weight * dot(change, direction), step)
    return direction


def minimise(
    loss: Callable[[Tensor], Tensor],
    x: Tensor,
    evaluations: int,
    first_step: float,
    observe: Observer,
) -> Tensor:
    """Lower each of the B values of `loss(x)` by changing its row of `x` (B, n).

    The first step has length `first_step`. A step that does not lower the loss is taken back and
    shortened, so the result is never worse than the start.
    """

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            value = loss(x)
            (slope,) = torch.autograd.grad(value.sum(), x)
        return value.detach()[:, None], slope.nan_to_num(0, 0, 0)

    value, slope = evaluate(x)
    observe(float(value.min()))
    scale = first_step / dot(slope, slope).sqrt().clamp_min(1e-12)
    length = torch.ones_like(scale)
    history = History(maxlen=_MEMORY)
    for _ in range(evaluations - 1):
        step = -length * _newton_direction(slope, history, scale)
        new_value, new_slope = evaluate(x + step)

        better = new_value < value
        change = new_slope - slope
        curvature = dot(step, change)
        usable = curvature > 1e-12
        history.append((step, change, torch.where(usable, 1 / curvature, 0)))
        scale = torch.where(usable, curvature / dot(change, change), scale * (1 + better))
        length = torch.where(better, (2 * length).clamp_max(1), length / 2)
        x, slope = torch.where(better, x + step, x), new_slope.where(better, slope)
        value = new_value.where(better, value)
        observe(float(value.min()))
    return x
