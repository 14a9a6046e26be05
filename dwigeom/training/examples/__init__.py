"""Examples as torch datasets: `pairs` of scans, and `patches` of scans."""

from abc import abstractmethod
from typing import Any, Literal

import numpy as np
from torch import Tensor
from torch.utils.data import Dataset

from dwigeom.io import InputError

Example = tuple[Tensor, ...]
Split = Literal["train", "validation"]
STREAMS = {"train": 0, "validation": 1}  # of random numbers


class Examples(Dataset[Example]):
    """A dataset whose items are the arguments of a task's loss.

    Example n depends on the seed and on n alone, so a resumed run, or one on more processes, sees
    the same data. The examples come shuffled, and each is a whole batch, so give a `DataLoader`
    `batch_size=None`. Set `epoch` before each pass to have new ones; persistent workers do not
    see that.

    Attributes:
        length: how many make an epoch.
        epoch: the one that `examples[n]` draws from.
        bottleneck: what making one waits for, which decides how the loop prefetches them.
        nbytes: the memory that they hold.
        ranges: the least and the most of some facts about their scans, for the weights' header.
    """

    length: int
    epoch = nbytes = 0
    bottleneck: Literal["disk", "cpu", "device"] = "device"
    ranges: dict[str, list[float]] | None = None

    @abstractmethod
    def draw(self, number: int) -> Example:
        """Make one example.

        Args:
            number: from 0 upwards, through all the epochs.

        Returns:
            Its tensors. Those of half precision are left so, to be widened on the device.
        """

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Example:
        example = self.draw(self.epoch * self.length + range(self.length)[index])
        return tuple(x.float() if x.is_floating_point() else x for x in example)


class Shuffled(Examples):
    """Any other dataset of tuples of tensors, in a new order each epoch."""

    def __init__(self, dataset: Any, seed: int) -> None:
        self.dataset, self.seed, self.length = dataset, seed, len(dataset)

    def draw(self, number: int) -> Example:
        epoch, place = divmod(number, self.length)
        order = np.random.default_rng([self.seed, epoch]).permutation(self.length)
        if not isinstance(example := self.dataset[int(order[place])], tuple | list):
            raise InputError(f"an example must be a tuple of tensors, not {type(example).__name__}")
        return tuple(example)
