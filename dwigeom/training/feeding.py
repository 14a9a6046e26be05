"""Making examples while the device is busy with earlier ones."""

import os
import signal
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Literal

import torch
from torch import Tensor
from torch.utils.data import DataLoader

Make = Callable[[int], Sequence[Tensor]]
Limit = Literal["disk", "cpu", "device"]  # what making an example waits for
_THREADS, _PROCESSES = 4, 14
_GRACE = 20  # seconds


def fed(make: Make, indices: range, like: Tensor, limit: Limit) -> Iterator[list[Tensor]]:
    """Yield the examples in order, on the device of `like` and with its dtype for their floats."""
    examples: Iterator[Sequence[Tensor]]
    if like.is_cpu and limit != "disk":  # no core is idle
        examples = map(make, indices)
    elif limit == "cpu" and sys.platform == "linux":  # elsewhere a script would need a main guard
        examples = _from_processes(make, indices)
    else:
        examples = _from_threads(make, indices, like.device)
    for example in examples:
        # Half precision is widened on the device, so half the bytes travel.
        moved = (x.to(like.device, non_blocking=like.is_cuda) for x in example)
        yield [x.to(like.dtype) if x.is_floating_point() else x for x in moved]


def _outlast_a_stop(_: int) -> None:
    """A scheduler signals every process, but the loop needs its examples until it has saved."""
    signal.signal(signal.SIGTERM, lambda *_: signal.alarm(_GRACE))


def _from_processes(make: Any, indices: Any) -> Iterator[Sequence[Tensor]]:
    loader = DataLoader(
        indices,
        batch_size=None,
        collate_fn=make,
        num_workers=min(len(os.sched_getaffinity(0)), _PROCESSES),
        multiprocessing_context="fork",
        worker_init_fn=_outlast_a_stop,
    )
    return iter(loader)


def _from_threads(make: Make, indices: range, device: torch.device) -> Iterator[Sequence[Tensor]]:
    """For examples that are read from a disk, or made on the GPU, which a fork cannot use."""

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
