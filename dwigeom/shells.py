"""The shells of q-space. Both the losses and the readers need them, and a reader has no torch."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Shell:
    """The volumes that share a b-value.

    Attributes:
        b: their mean b-value, in s/mm².
        volumes: their indices (n,), in rising order.
    """

    b: float
    volumes: np.ndarray


def find_shells(bvals: np.ndarray) -> list[Shell]:
    """Group the non-zero b-values, lowest first. A gap over 45 s/mm² and 3% starts a new shell.

    >>> [(shell.b, len(shell.volumes)) for shell in find_shells(np.array([0, 990, 2000, 1010]))]
    [(1000.0, 2), (2000.0, 1)]
    """
    bvals = np.asarray(bvals, dtype=np.float64)
    order = np.argsort(bvals)[np.count_nonzero(bvals <= 0) :]
    starts = np.diff(bvals[order]) > np.maximum(45, 0.03 * bvals[order][:-1])
    groups = np.split(order, np.flatnonzero(starts) + 1)
    return [Shell(float(bvals[group].mean()), np.sort(group)) for group in groups if len(group)]
