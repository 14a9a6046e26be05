"""The structures of a brain, with FreeSurfer's numbers and the tissue that each belongs to."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

TISSUES = ("CSF", "subcortical", "white", "grey")  # of Liu's thesis
CSF, SUBCORTICAL, WHITE, GREY = 1, 2, 3, 4
_FIFTH_VENTRICLE = 72
# One side's parcels in the atlases of Desikan, of Destrieux in 2005, of lobes, and of Destrieux.
_PARCELS = np.r_[0:36, 100:182, 200:213, 10100:10176]
_CORTEX = np.r_[3, 42, 1000 + _PARCELS, 2000 + _PARCELS]  # aseg does not divide it
_WHITE = np.r_[2, 41, 251:256, 3000 + _PARCELS, 4000 + _PARCELS, 5001, 5002]


class Kind(NamedTuple):
    """A structure whatever its side. It has two `numbers`, left and right, or one if unpaired."""

    name: str
    numbers: tuple[int, ...]
    tissue: int


KINDS = (
    Kind("not brain", (0,), 0),
    Kind("CSF", (24,), CSF),
    Kind("third ventricle", (14,), CSF),
    Kind("fourth ventricle", (15,), CSF),
    Kind("brain stem", (16,), WHITE),
    Kind("white matter", (2, 41), WHITE),
    Kind("cortex", (3, 42), GREY),
    Kind("lateral ventricle", (4, 43), CSF),
    Kind("temporal horn", (5, 44), CSF),
    Kind("cerebellar white matter", (7, 46), WHITE),
    Kind("cerebellar cortex", (8, 47), GREY),
    Kind("thalamus", (10, 49), SUBCORTICAL),
    Kind("caudate", (11, 50), SUBCORTICAL),
    Kind("putamen", (12, 51), SUBCORTICAL),
    Kind("pallidum", (13, 52), SUBCORTICAL),
    Kind("hippocampus", (17, 53), SUBCORTICAL),
    Kind("amygdala", (18, 54), SUBCORTICAL),
    Kind("accumbens", (26, 58), SUBCORTICAL),
    Kind("ventral diencephalon", (28, 60), SUBCORTICAL),
)
NAMES = {
    number: f"{side} {kind.name}" if len(kind.numbers) == 2 else kind.name
    for kind in KINDS
    for side, number in zip(("left", "right"), kind.numbers, strict=False)
}
NUMBERS = tuple(NAMES)  # the order of the structures along a last axis
TISSUE_OF = tuple(kind.tissue for kind in KINDS for _ in kind.numbers)
KIND_OF = tuple(place for place, kind in enumerate(KINDS) for _ in kind.numbers)
SIDE_OF = tuple(side for kind in KINDS for side in ((0, 1) if len(kind.numbers) == 2 else (2,)))
MIRRORED = tuple(NUMBERS.index(number) for kind in KINDS for number in reversed(kind.numbers))
# Left and right: the lateral ventricles, brain stem, four nuclei, hippocampus and amygdala.
DEEP = (4, 43, 16, 16, 10, 49, 11, 50, 12, 51, 13, 52, 17, 53, 18, 54)
MIDDLE = (0.0, -18.0, 4.0)  # of a brain in MNI space


def shares_of(places: Tensor, count: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """Return the share (..., count) of each value among the `places` (..., S) of one voxel."""
    shares = places.new_zeros(*places.shape[:-1], count, dtype=dtype)
    return shares.scatter_(-1, places, 1 / places.shape[-1], reduce="add")


def tissue_shares(shares: Tensor) -> Tensor:
    """Add the shares (..., structures) up to those (..., 5) of background and the four tissues."""
    return shares @ shares.new_tensor(np.equal.outer(TISSUE_OF, range(5)))


def five_tissues(shares: Tensor) -> Tensor:
    """Add the shares up to MRtrix's cortex, deep grey matter, white matter, CSF and lesion.

    Streamlines must end in the hippocampus and the amygdala as in cortex, and pass through the
    ventral diencephalon, which holds the cerebral peduncles.
    """
    exceptions = {17: GREY, 53: GREY, 18: GREY, 54: GREY, 28: WHITE, 60: WHITE}
    tissues = [*map(exceptions.get, NUMBERS, TISSUE_OF)]
    return shares @ shares.new_tensor(np.equal.outer(tissues, [GREY, SUBCORTICAL, WHITE, CSF, -1]))


def largest(shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return the tissue with the largest share, and the number of its largest structure.

    A voxel is background only if half of it is, however the rest is divided.

    >>> shares = torch.zeros(len(NUMBERS))
    >>> shares[[NUMBERS.index(n) for n in (2, 12, 13)]] = torch.tensor([0.4, 0.35, 0.25])
    >>> [int(label) for label in largest(shares)]
    [2, 12]
    """
    tissues = tissue_shares(shares)
    tissue = (tissues[..., 1:].argmax(-1) + 1) * (tissues[..., 0] < 0.5)
    within = tissue.new_tensor(TISSUE_OF) == tissue[..., None]
    number = tissue.new_tensor(NUMBERS)[shares.where(within, -1).argmax(-1)]
    return tissue.byte(), number.byte()


def tissue_from_freesurfer(labels: np.ndarray) -> np.ndarray:
    """Map `wmparc`, `aseg` or any `aparc` to 1 CSF, 2 subcortical, 3 white and 4 grey matter.

    The rest, such as the cerebellum or an unknown number, is 0 and is not scored.

    >>> tissue_from_freesurfer(np.array([4, 10, 3005, 12175, 16, 8103])).tolist()
    [1, 2, 3, 4, 0, 0]
    """
    csf, nuclei = (np.extract(np.equal(TISSUE_OF, x), NUMBERS) for x in (CSF, SUBCORTICAL))
    tissues = [np.isin(labels, own) for own in ([*csf, _FIFTH_VENTRICLE], nuclei, _WHITE, _CORTEX)]
    return np.select(tissues, np.arange(1, 5, dtype=np.uint8), np.uint8(0))


def is_freesurfer(labels: np.ndarray) -> bool:
    """Tell FreeSurfer's labels from other numbers, which may well include a 2 and a 3.

    Half of their voxels are of a tissue. They have a cortex numbered above 41, or else all four
    tissues and no 1, with which any other numbering starts.
    """
    tissues = tissue_from_freesurfer(marked := labels[labels > 0])
    is_left = {1, 2, 3, 4} <= {*np.unique(tissues)} and 1 not in marked
    return (
        WHITE in tissues
        and (is_left or GREY in tissues[marked > 41])
        and (tissues > 0).mean() > 0.5
    )
