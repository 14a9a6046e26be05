"""The most arithmetic that this processor does, in single precision on all of torch's threads."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from dwigeom.ops import simd

_LANES = 12 * simd.WIDTH


@simd.jit
def _spin(vectors: np.ndarray, rounds: int) -> None:
    """Twelve registers that do not wait for each other, and no memory."""
    vector = vectors[0]
    for _ in range(rounds):
        vector = 0.75 * vector + 1.0
    vectors[0] = vector


def multiply_adds_per_second(rounds: int = 10**8) -> float:
    threads, best = torch.get_num_threads(), np.inf
    vectors = simd.as_vectors(np.ones((threads, 1, _LANES), np.float32))
    with ThreadPoolExecutor(threads) as pool:
        for _ in range(4):  # the first also compiles
            start = time.perf_counter()
            list(pool.map(_spin, vectors, [rounds] * threads))
            best = min(best, time.perf_counter() - start)
    return threads * rounds * _LANES / best
