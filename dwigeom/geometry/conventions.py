"""How the library treats tensors: which shapes it refuses, its precision, and its constants."""

from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from functools import cache, wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

_Function = TypeVar("_Function", bound=Callable[..., Any])


def check_shape(name: str, tensor: Tensor, *wanted: int | str) -> None:
    """Refuse a tensor of another shape. A letter stands for any size, and "..." for any axes.

    >>> check_shape("points", torch.ones(5, 2), "...", 3)
    Traceback (most recent call last):
    ValueError: expected points of shape (..., 3), not (5, 2)
    """
    sizes: list[int | str] = []
    for size in wanted:
        is_many = isinstance(size, str) and size == "..."
        sizes += [size] * (tensor.ndim - len(wanted) + 1 if is_many else 1)
    fits = (isinstance(a, str) or a == b for a, b in zip(sizes, tensor.shape, strict=True))
    if len(sizes) != tensor.ndim or not all(fits):
        shape = ", ".join(map(str, wanted))
        raise ValueError(f"expected {name} of shape ({shape}), not {tuple(tensor.shape)}")


def check_choice(name: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, not {value!r}")


def widened(x: Any) -> Any:
    """Return a tensor of half precision in single precision, and anything else as it is."""
    return x.float() if isinstance(x, Tensor) and x.dtype in (torch.float16, torch.bfloat16) else x


def full_precision(function: _Function) -> _Function:
    """Run a function outside autocast, and on its tensors `widened`.

    In bfloat16 a position at the edge of a head is off by a quarter of a millimetre, and no angle
    under 4° can be told from its cosine.
    """

    @wraps(function)
    def precise(*args: Any, **kwargs: Any) -> Any:
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            return function(*map(widened, args), **{k: widened(x) for k, x in kwargs.items()})

    return cast(_Function, precise)


def constant(function: _Function) -> _Function:
    """Run a function once for each set of arguments, for such things as bases and group tables.

    The result outlives its first caller, so it must not take after that caller: a tensor made
    under export or on the "meta" device has no values, one made under autocast is rounded, and one
    made in inference mode cannot be trained through. Torch keeps all such modes for each thread,
    so the function runs in a new one.
    """

    @cache
    def cached(*args: Any) -> Any:
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(function, *args).result()

    @wraps(function)
    def look_up(*args: Any) -> Any:
        if not torch.compiler.is_dynamo_compiling():
            return cached(*args)
        from dwigeom.geometry.compiling import evaluated

        return evaluated(look_up, *args)[0]

    return cast(_Function, look_up)


def placed(fixed: Tensor, like: Tensor) -> Tensor:
    """Return what a `constant` gave, on the device of `like` and, unless it is whole, in its dtype.

    The copy is kept, since a GPU must finish all its work before it can take one.
    """
    return _copy(fixed, like.device, like.dtype if fixed.is_floating_point() else fixed.dtype)


@constant
def _copy(fixed: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    return fixed.to(device, dtype)
