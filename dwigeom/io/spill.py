"""An image that is made a few planes at a time, and may be larger than memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO

import numpy as np


@dataclass(frozen=True)
class Spill:
    """Values kept in a scratch `file`, in the order of an image file. Any writer takes it."""

    file: IO[bytes]
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def _plane_bytes(self) -> int:
        return self.shape[0] * self.shape[1] * self.dtype.itemsize

    def put(self, first: int, slab: np.ndarray) -> None:
        """Keep `slab` as the planes [:, :, first:] of every volume."""
        for volume, index in enumerate(np.ndindex(self.shape[:2:-1])):
            self.file.seek((volume * self.shape[2] + first) * self._plane_bytes)
            self.file.write(slab.T[index].astype(self.dtype, order="C").data)

    @property
    def T(self) -> Iterator[np.ndarray]:
        """The planes in turn, as a loop over a transposed array would meet their values."""
        self.file.seek(0)
        for _ in range(math.prod(self.shape[2:])):
            yield np.frombuffer(self.file.read(self._plane_bytes), self.dtype)


Values = np.ndarray | Spill
