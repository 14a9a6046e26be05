"""Trading time for memory: keep a function's inputs, and run it again for its gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class _Recompute(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, function: Callable[..., Any], *tensors: Tensor) -> Any:
        context.function = function
        context.save_for_backward(*tensors)
        return function(*tensors)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, *slopes: Tensor) -> tuple[Tensor | None, ...]:
        pairs = zip(context.saved_tensors, context.needs_input_grad[1:], strict=True)
        tensors = [x.detach().requires_grad_(needed) for x, needed in pairs]
        with torch.enable_grad():
            out = context.function(*tensors)
        results = zip(out if isinstance(out, tuple) else [out], slopes, strict=True)
        torch.autograd.backward(*zip(*((y, g) for y, g in results if y.requires_grad), strict=True))
        return None, *(x.grad for x in tensors)


def recompute(function: Callable[..., Any], *tensors: Tensor) -> Any:
    """Return `function(*tensors)`, a tensor or a tuple. Gradients reach only `tensors`.

    `torch.utils.checkpoint` keeps the graph of the first run. Its many small nodes pin the holes
    that large temporaries leave in the C heap, which can double the memory of a step on a CPU.
    """
    return _Recompute.apply(function, *tensors)


def at_a_time(numbers: int, like: Tensor) -> int:
    """Return the size of a piece of work, given the `numbers` that suit a CPU's caches.

    A GPU wants far more, or it spends its time being told what to do.
    """
    return numbers if like.is_cpu else 60 * numbers
