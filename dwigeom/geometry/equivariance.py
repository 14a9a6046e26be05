"""The one check that every layer, and every reader's own layer, goes through."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor


def _gap(a: Tensor, b: Tensor) -> Tensor:
    if a.shape != b.shape:  # broadcasting would compare the wrong entries
        raise ValueError(f"f(g·x) has shape {tuple(a.shape)}, but g·f(x) has {tuple(b.shape)}")
    return (1.0 * a - 1.0 * b).norm()  # the product makes floats of labels


def equivariance_error(
    function: Callable[[Any], Tensor],
    x: Any,
    elements: Iterable[Any],
    act_in: Callable[[Any, Any], Any],
    act_out: Callable[[Any, Tensor], Tensor] | None = None,
) -> Tensor:
    """Return ‖f(g·x) − g·f(x)‖ / ‖f(x)‖ for each group element g.

    Args:
        function: f, which gives a tensor.
        x: its input, of any type that `act_in` takes.
        elements: the G group elements to try.
        act_in: `act_in(g, x)` is the action on the input.
        act_out: `act_out(g, y)` is the action on the output. Without it the output should not
            change at all: the function is tested for invariance.

    Returns:
        The relative errors (G,).
    """
    with torch.no_grad():
        y = function(x)
        if not y.any():
            raise ValueError("the output is all zero, which is equivariant under anything")
        errors = [_gap(function(act_in(g, x)), act_out(g, y) if act_out else y) for g in elements]
    if not errors:
        raise ValueError("no group element was given to test")
    return torch.stack(errors) / _gap(y, torch.zeros_like(y))


def assert_equivariant(
    function: Callable[[Any], Tensor],
    x: Any,
    elements: Iterable[Any],
    act_in: Callable[[Any, Any], Any],
    act_out: Callable[[Any, Tensor], Tensor] | None = None,
    *,
    tolerance: float | None = None,
) -> float:
    """Raise AssertionError unless f(g·x) = g·f(x) for every g. Cortés et al., Eq. 7.

    Args:
        function: f, which gives a tensor.
        x: its input, of any type that `act_in` takes.
        elements: the G group elements to try.
        act_in: `act_in(g, x)` is the action on the input.
        act_out: `act_out(g, y)` is the action on the output. Without it the output should not
            change at all: the function is tested for invariance.
        tolerance: on the relative error. By default 1e-9 for a float64 output, and 1e-4 otherwise.

    Returns:
        The largest of the errors that `equivariance_error` gives.

    Examples:
        >>> from dwigeom.geometry import random_rotations
        >>> turn = lambda rotation, v: v @ rotation.T
        >>> x, rotations = torch.eye(3) + 1, random_rotations(5)
        >>> assert_equivariant(lambda v: v * v.norm(), x, rotations, turn, turn) < 1e-5
        True
        >>> assert_equivariant(torch.relu, x, rotations, turn, turn)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        AssertionError: not equivariant: ...
    """
    elements = list(elements)
    errors = equivariance_error(function, x, elements, act_in, act_out)
    if isinstance(x, Tensor) and not errors.any() and all(x.equal(act_in(g, x)) for g in elements):
        raise ValueError("no group element changes the input, so nothing was tested")
    if tolerance is None:
        tolerance = 1e-9 if errors.dtype == torch.float64 else 1e-4
    worst = float(errors.max())
    if not worst <= tolerance:
        raise AssertionError(
            f"not equivariant: element {int(errors.argmax())} gives a relative error of "
            f"{worst:.3g}, above the tolerance {tolerance:g}"
        )
    return worst
