"""Checking a reader's answer to an exercise."""

import html
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dwigeom.viz.style import COLOURS


class Verdict(NamedTuple):
    """It is true if the answer was right, and a notebook shows it in words."""

    words: str
    right: bool = False

    def __bool__(self) -> bool:
        return self.right

    def __repr__(self) -> str:
        return f"{'✓' if self.right else '✗'} {self.words}"

    def _repr_html_(self) -> str:
        style = f"border-left: 4px solid {COLOURS[2 if self.right else 1]}; padding-left: .6em"
        return f'<p class="verdict" style="{style}">{html.escape(repr(self))}</p>'


def _numbers(value: Any) -> Tensor:
    return torch.as_tensor(value).detach().to("cpu", torch.float64)


def check(
    answer: Callable[[], Any],
    expected: Any,
    mistakes: Mapping[str, Any] | None = None,
    *,
    tolerance: float = 1e-4,
) -> Verdict:
    """Say whether `answer()` gives the `expected` numbers and, if not, what went wrong.

    Args:
        answer: calls the reader's code. What that raises is reported, so the notebook runs on.
        expected: a number, an array or a tensor.
        mistakes: what to say, and the result that each usual mistake gives.
        tolerance: the error that is allowed, as a share of the largest expected value.

    Returns:
        A verdict that is true if the answer is right, and that a notebook shows in words.

    >>> check(lambda: 2 * 3, 8, {"That is the product, and not the power.": 6})
    ✗ That is the product, and not the power.
    >>> check(lambda: 2**3, 8)
    ✓ Right.
    """
    right = _numbers(expected)

    def same(one: Tensor, given: Any) -> bool:
        other = _numbers(given)
        allowed = tolerance * (float(right.abs().max()) or 1)
        return one.shape == other.shape and torch.allclose(one, other, 0, allowed, equal_nan=True)

    wrong = (mistakes or {}).items()
    for words, value in wrong:
        if same(right, value):
            raise ValueError(f"this check cannot tell the right answer from: {words}")
    try:
        found = answer()
        if found is None or found is ...:
            return Verdict("Your code returns nothing.")
        found = _numbers(found)
    except NotImplementedError:
        return Verdict("Not answered yet.")
    except Exception as error:
        return Verdict(f"Your code raised {type(error).__name__}: {error}")
    if same(found, right):
        return Verdict("Right.", right=True)
    for words, value in wrong:
        if same(found, value):
            return Verdict(words)
    if found.shape != right.shape:
        return Verdict(f"The shape is {tuple(found.shape)}, and not {tuple(right.shape)}.")
    if not found.isfinite().all():
        return Verdict("Some values are not finite. Is there a division by zero?")
    return Verdict(
        f"The shape is right, but values are off by up to {(found - right).abs().max():.3g}."
    )
