"""The cache for the fixed tensors of layers, such as bases and tables of a group."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

_Function = TypeVar("_Function", bound=Callable[..., Any])


def constant(function: _Function) -> _Function:
    """Run a function once for each set of arguments, on the CPU and outside inference mode.

    The result outlives its first caller, so it must not take after that caller: a tensor made on
    the "meta" device has no values, and one made in inference mode cannot be trained through.
    """

    @wraps(function)
    def on_cpu(*args: Any, **kwargs: Any) -> Any:
        with torch.device("cpu"), torch.inference_mode(False):
            return function(*args, **kwargs)

    return cast(_Function, cache(on_cpu))


def placed(fixed: Tensor, like: Tensor) -> Tensor:
    """Return what a `constant` gave, on the device of `like` and, unless it is whole, in its dtype.

    The copy is kept, since a GPU must finish all its work before it can take one.
    """
    return _copy(fixed, like.device, like.dtype if fixed.is_floating_point() else fixed.dtype)


@cache
def _copy(fixed: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        return fixed.to(device, dtype)
