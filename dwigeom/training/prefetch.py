"""Making examples while the device is busy with earlier ones."""

import os
import signal
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from dwigeom.training.examples import Example, Examples

_THREADS, _PROCESSES = 4, 14
_GRACE = 20  # seconds


def prefetched(examples: Examples, numbers: range, like: Tensor) -> Iterator[list[Tensor]]:
    """Yield the examples in order, on the device of `like` and with its dtype for their floats."""
    made: Iterable[Example]
    if like.is_cpu and examples.bottleneck != "disk":  # no core is idle
        made = map(examples.draw, numbers)
    elif examples.bottleneck == "cpu" and sys.platform == "linux":  # which needs no main guard
        made = _from_processes(examples.draw, numbers)
    else:
        made = _from_threads(examples, numbers, like.device)
    for example in made:
        # Half precision is widened on the device, so half the bytes travel.
        moved = (x.to(like.device, non_blocking=like.is_cuda) for x in example)
        yield [x.to(like.dtype) if x.is_floating_point() else x for x in moved]


def _outlast_a_stop(_: int) -> None:
    """A scheduler signals every process, but the loop needs its examples until it has saved."""
    signal.signal(signal.SIGTERM, lambda *_: signal.alarm(_GRACE))


def _from_processes(draw: Any, numbers: Any) -> DataLoader:
    return DataLoader(
        numbers,
        batch_size=None,
        collate_fn=draw,
        num_workers=min(len(os.sched_getaffinity(0)), _PROCESSES),
        multiprocessing_context="fork",
        worker_init_fn=_outlast_a_stop,
    )


def _from_threads(examples: Examples, numbers: range, device: torch.device) -> Iterator[Example]:
    """For examples that are read from a disk, or made on the GPU, which a fork cannot use."""

    def pinned(number: int) -> Example:
        with torch.cuda.device(device):  # a new thread would start on the first GPU
            return tuple(x.pin_memory() if x.is_cpu else x for x in examples.draw(number))

    if on_gpu := device.type == "cuda":
        # torch fails if several threads make its first such call at once.
        torch.linalg.pinv(torch.eye(2, device=device))
    queue = deque[Future[Example]]()
    with ThreadPoolExecutor(_THREADS) as pool:
        for number in numbers:
            queue.append(pool.submit(pinned if on_gpu else examples.draw, number))
            if len(queue) > _THREADS:
                yield queue.popleft().result()
        yield from map(Future.result, queue)
