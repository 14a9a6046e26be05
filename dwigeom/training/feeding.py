"""Making examples while the device is busy with earlier ones."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import torch
from torch import Tensor

Make = Callable[[int], Sequence[Tensor]]
_THREADS = 4


def fed(make: Make, indices: Iterable[int], like: Tensor, ahead: bool) -> Iterator[list[Tensor]]:
    """Yield the examples in order, on the device of `like` and with its dtype for their floats."""
    examples = _made_ahead(make, indices, like.device) if ahead else map(make, indices)
    for example in examples:
        # Half precision is widened on the device, so half the bytes travel.
        moved = (x.to(like.device, non_blocking=like.is_cuda) for x in example)
        yield [x.to(like.dtype) if x.is_floating_point() else x for x in moved]


def _made_ahead(
    make: Make, indices: Iterable[int], device: torch.device
) -> Iterator[Sequence[Tensor]]:
    """Threads, and not a `DataLoader`'s processes, as some examples are made on the GPU."""

    def pinned(index: int) -> Sequence[Tensor]:
        with torch.cuda.device(device):  # a new thread would start on the first GPU
            return [x.pin_memory() if x.is_cpu else x for x in make(index)]

    if device.type == "cuda":  # torch fails if several threads make its first such call at once
        torch.linalg.pinv(torch.eye(2, device=device))
    pool, queue = ThreadPoolExecutor(_THREADS), deque[Future[Sequence[Tensor]]]()
    try:
        for index in indices:
            queue.append(pool.submit(pinned if device.type == "cuda" else make, index))
            if len(queue) > _THREADS:
                yield queue.popleft().result()
        while queue:
            yield queue.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
