"""What all the segmentation networks share: their classes, their loss and their prediction."""

from typing import Annotated

from annotated_types import Len
from torch import Tensor

from dwigeom.anatomy import TISSUES
from dwigeom.io.settings import NonNegative, Positive
from dwigeom.models.base import Shells, VoxelSize, require
from dwigeom.models.voxelwise import Samples, VoxelwiseNetwork
from dwigeom.nn import focal_loss


class SegmentationNetwork(VoxelwiseNetwork):
    """A network that gives each voxel a class, from a window of 2·`margin` + 1 voxels around it.

    Calling it maps samples (B, X, Y, Z, channels, points) to logits (B, x, y, z, classes), which
    are `margin` voxels short of each face. All models take these options besides their own.
    A subclass sets `sampling`, such as a `nn.WatsonSampling`, and `margin`. It defines
    `forward`, or sets `body` and `head`, which then run in turn.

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

    task = "segmentation"

    def __init__(
        self,
        classes: Annotated[tuple[str, ...], Len(2, 255)] = TISSUES,
        voxel_size: VoxelSize = 2.5,
        bvals: Shells = (1000.0,),
        kappa: NonNegative = 10.0,
        standardise: bool = False,
        gamma: NonNegative = 2.0,
        alpha: tuple[Positive, ...] | None = None,
    ) -> None:
        require(len(set(classes)) == len(classes), "be different names", classes=classes)
        require(alpha is None or len(alpha) == len(classes), "be one for each class", alpha=alpha)
        super().__init__(voxel_size, bvals, standardise)
        self.out_channels = len(classes)
        self.classes, self.kappa, self.gamma, self.alpha = tuple(classes), kappa, gamma, alpha

    def loss(self, samples: Tensor, labels: Tensor) -> Tensor:
        """Take the focal loss.

        Args:
            samples: (B, X, Y, Z, channels, points).
            labels: (B, x, y, z), of which those that are 0 do not count.

        Returns:
            Its mean over the labelled voxels.
        """
        return focal_loss(self(samples), labels, self.gamma, self.alpha)

    def predict(self, samples: Samples, wanted: Tensor) -> Tensor:
        """Label a volume, in overlapping tiles so that memory does not grow with it.

        Args:
            samples: from `features`.
            wanted: booleans (X, Y, Z).

        Returns:
            The probabilities (X, Y, Z, classes) where `wanted` is true, and zero elsewhere.
        """
        return self._predicted(samples, wanted, lambda logits: logits.softmax(1), len(self.classes))
