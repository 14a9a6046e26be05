"""What all the segmentation networks share: their classes, their loss and their prediction."""

from collections.abc import Sequence

import torch
from torch import Tensor

from dwigeom.anatomy import TISSUES
from dwigeom.models.base import require
from dwigeom.models.local import LocalNetwork, Samples
from dwigeom.nn import focal_loss


class SegmentationNetwork(LocalNetwork):
    """A network that gives each voxel a class, from a window of 2·`reach` + 1 voxels around it.

    Calling it maps samples (B, X, Y, Z, channels, points) to logits (B, x, y, z, classes), which
    are `reach` voxels short of each face. All models take these options besides their own.

    Args:
        classes: their names, for the labels 1, 2, …
        voxel_size: of the grid that the network sees, in mm.
        bvals: the shells that it sees, one channel each. Each is made from a scan's nearest one.
        kappa: of the Watson kernel that reads them.
        standardise: scale each shell's mean and anisotropy to the scan's own spread, as two
            channels, and add two more: the b = 0 image, and the depth in the brain.
        gamma: of the focal loss.
        alpha: its weight for each class; by default they are equal.
    """

    job = "segments scans"

    def __init__(
        self,
        classes: Sequence[str] = TISSUES,
        voxel_size: float = 2.5,
        bvals: Sequence[float] = (1000.0,),
        kappa: float = 10.0,
        standardise: bool = False,
        gamma: float = 2.0,
        alpha: Sequence[float] | None = None,
    ) -> None:
        count = len(classes)
        distinct = len(set(classes)) == count
        require(distinct and 2 <= count <= 255, "be 2 to 255 different names", classes=classes)
        if alpha is not None:
            wrong = len(alpha) != count or min(alpha) <= 0
            require(not wrong, f"be {count} positive weights", alpha=alpha)
        super().__init__(voxel_size, bvals, standardise, kappa=kappa, gamma=gamma)
        self.classes, self.kappa, self.gamma, self.alpha = tuple(classes), kappa, gamma, alpha

    def loss(self, samples: Tensor, labels: Tensor) -> Tensor:
        """Return the focal loss for labels (B, x, y, z), of which those that are 0 do not count."""
        return focal_loss(self(samples), labels, self.gamma, self.alpha)

    @torch.no_grad()
    def predict(self, samples: Samples, wanted: Tensor) -> Tensor:
        """Return the probabilities (X, Y, Z, classes) where `wanted` is true, and zero elsewhere.

        The volume is done in overlapping tiles, so memory does not grow with it.
        """
        out = samples.values.new_zeros(*wanted.shape, len(self.classes))
        for voxels, logits in self._pieces(samples, wanted):
            out[voxels.unbind(1)] = logits.softmax(-1)
        return out
