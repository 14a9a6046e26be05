"""What only `torch.compile` needs. Importing it loads torch's compiler, which takes a second."""

from collections.abc import Callable
from typing import Any

import torch


@torch.compiler.assume_constant_result
def evaluated(function: Callable[..., Any], *args: Any) -> list[Any]:
    """Call a function while compiling. In a list, since torch confuses two bare tensors."""
    return [function(*args)]
