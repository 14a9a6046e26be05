"""Trading time for memory: keep a function's inputs, and run it again for its gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint


class _Recompute(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, function: Callable[..., Any], *tensors: Tensor) -> Any:
        context.function = function
        context.save_for_backward(*tensors)
        return function(*tensors)

    @staticmethod
    def backward(context: Any, *slopes: Tensor) -> tuple[Tensor | None, ...]:
        again = torch.is_grad_enabled()  # for a second derivative
        with torch.enable_grad():
            # A view keeps its tensor's history, and tells apart two arguments that share one.
            tensors = [x.view_as(x) for x in context.saved_tensors]
            out = context.function(*tensors)
            pairs = zip(out if isinstance(out, tuple) else [out], slopes, strict=True)
            total = torch.stack([(y * slope).sum() for y, slope in pairs]).sum()
        wanted = [x for x in tensors if x.requires_grad]
        found = iter(torch.autograd.grad(total, wanted, create_graph=again, allow_unused=True))
        return None, *(next(found) if x.requires_grad else None for x in tensors)


def recompute(function: Callable[..., Any], *tensors: Tensor) -> Any:
    """Return `function(*tensors)`, a tensor or a tuple. Gradients reach only `tensors`.

    `torch.utils.checkpoint` keeps the graph of the first run. Its many small nodes pin the holes
    that large temporaries leave in the C heap, which can double the memory of a step on a CPU.
    """
    if torch.compiler.is_compiling():
        return checkpoint(function, *tensors, use_reentrant=False)
    return _Recompute.apply(function, *tensors)


def at_a_time(numbers: int, like: Tensor) -> int:
    """Return the size of a piece of work, given the `numbers` that suit a CPU's caches.

    A GPU wants far more, or it spends its time being told what to do.
    """
    return numbers if like.is_cpu else 60 * numbers
