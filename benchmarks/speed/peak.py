"""The most arithmetic that this processor does, in single precision on all of torch's threads."""

import time
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import torch

from dwigeom.ops.lanes import WIDTH, loader, store

_LANES = 4 * WIDTH
_load = loader(_LANES)


@numba.njit(nogil=True)
def _spin(values: np.ndarray, rounds: int) -> None:
    """Twelve registers that do not wait for each other, and no memory."""
    a, b, c = _load(values, 0), _load(values, _LANES), _load(values, 2 * _LANES)
    for _ in range(rounds):
        a, b, c = 0.75 * a + 1.0, 0.75 * b + 1.0, 0.75 * c + 1.0
    store(values, 0, a + b + c)


def multiply_adds_per_second(rounds: int = 10**8) -> float:
    threads, best = torch.get_num_threads(), np.inf
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(4):  # the first also compiles
            start = time.perf_counter()
            list(pool.map(_spin, np.ones((threads, 3 * _LANES), np.float32), [rounds] * threads))
            best = min(best, time.perf_counter() - start)
    return threads * rounds * 3 * _LANES / best
