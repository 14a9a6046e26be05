"""Count what a computation would ask of a GPU, by running it on tensors that have only shapes."""

import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import flop_registry

_FREE = ("empty", "new_empty", "empty_like", "empty_strided", "_unsafe_view")


class Operation(NamedTuple):
    name: str
    bytes: int  # read and written, if each tensor is passed over once
    flops: int  # of a matrix product or a convolution
    precision: str  # of those, as torch takes them by default: "single", "tf32" or "half"


def _tensors(*trees: Any) -> Iterator[Tensor]:
    return (leaf for leaf in tree_leaves(trees) if isinstance(leaf, Tensor))


def _arithmetic(packet: Any, args: Any, result: Any) -> tuple[int, str]:
    name, precision = packet.__name__, "single"
    if name == "convolution":
        flops, groups = 2 * result.numel() * args[1][0].numel(), args[8]
    elif name == "convolution_backward":  # torch's own count ignores the groups
        flops, groups = 2 * args[0].numel() * args[2][0].numel() * sum(args[10][:2]), args[9]
    elif packet in flop_registry:
        flops, groups = flop_registry[packet](*args, out_val=result), 0
    else:
        return 0, precision
    if groups == 1:  # the groups of our layers are too narrow for tensor cores
        precision = "tf32"
    return flops, "half" if args[0].element_size() == 2 else precision


def _distinct_bytes(tensor: Tensor) -> int:
    count = tensor.element_size()
    for size, stride in zip(tensor.shape, tensor.stride(), strict=True):
        count *= size if stride else min(size, 1)
    return count


class Counted(TorchDispatchMode):
    """Within it, work on the "meta" device is counted. Reading a value back from there fails.

    Attributes:
        operations: those that do any work. Each is about one launch of a kernel.
        uploads: copies from the host. Each makes the host wait until the device has caught up.
        peak: the most bytes that were alive at once, of the tensors made within.
    """

    def __init__(self) -> None:
        super().__init__()
        self.operations: list[Operation] = []
        self.uploads = self.peak = self.alive = 0
        self.known: set[int] = set()

    def _forget(self, key: int, size: int) -> None:
        self.known.remove(key)
        self.alive -= size

    def _hold(self, tensor: Tensor) -> None:
        storage = tensor.untyped_storage()
        if id(storage) not in self.known:
            self.known.add(id(storage))
            self.alive += storage.nbytes()
            self.peak = max(self.peak, self.alive)
            weakref.finalize(storage, self._forget, id(storage), storage.nbytes())

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, packet = function(*args, **(kwargs or {})), function.overloadpacket
        given, made = list(_tensors(args, kwargs)), list(_tensors(result))
        if not any(tensor.is_meta for tensor in made or given):
            return result
        if packet.__name__ == "lift_fresh" or any(t.is_cpu and t.ndim for t in given):
            self.uploads += 1
        if not function.is_view:
            for tensor in made:
                self._hold(tensor)
        if not function.is_view and packet.__name__ not in _FREE:
            is_read = not packet.__name__.startswith("new_") and "_like" not in packet.__name__
            moved = sum(map(_distinct_bytes, given * is_read + made))
            work = _arithmetic(packet, args, result)
            self.operations.append(Operation(packet.__name__, moved, *work))
        return result
