"""VoxelMorph on FA: the baseline that the geometric networks are measured against."""

import torch
from torch import Tensor

from dwigeom.geometry import Grid
from dwigeom.io import Scan
from dwigeom.io.settings import NonNegative
from dwigeom.models.base import VoxelSize, Widths
from dwigeom.models.registration.base import RegistrationNetwork, Squarings, rescaled
from dwigeom.nn import UNet
from dwigeom.signal import fit_tensors, fractional_anisotropy, smooth

_CONTRAST = 0.2  # about the root mean square of FA over a brain


class VoxelMorph(RegistrationNetwork):
    """A U-Net from two FA maps to a stationary velocity at half their resolution.

    The loss is mean((moving∘exp(v) − fixed)²) + smoothness·mean‖∇v‖², after Dalca et al. (2019).

    Args:
        channels: the width of each level of the U-Net.
        voxel_size: of the grid that the network sees, in mm.
        blur: the standard deviation of a Gaussian on FA, in mm.
        smoothness: the weight of ‖∇v‖².
        squarings: of the flow.
    """

    def __init__(
        self,
        channels: Widths = (24, 32, 48),
        voxel_size: VoxelSize = 2.5,
        blur: NonNegative = 1.5,
        smoothness: NonNegative = 0.004,
        squarings: Squarings = 4,
    ) -> None:
        super().__init__(voxel_size, squarings, smoothness)
        self.blur, self.unet = blur, UNet(2, 3, channels)

    def input_settings(self) -> object:
        return "FA", self.blur

    def features(self, scan: Scan) -> Tensor:
        """Return FA (X, Y, Z), faded at the rim, blurred, and scaled to one contrast."""
        fa = fractional_anisotropy(fit_tensors(scan, device=self.like.device)).to(self.like)
        fa = smooth(fa * self._fade(scan), Grid.of(scan), self.blur)
        # Blur lowers FA, and a squared difference would make up for that by widening the tracts.
        return rescaled(fa, 1 / scan.brain.sum(), _CONTRAST).contiguous()

    def forward(self, moving: Tensor, fixed: Tensor) -> Tensor:
        """Map two FA maps (X, Y, Z) to a velocity in mm at every second voxel, (x, y, z, 3)."""
        mean_and_difference = torch.stack([(moving + fixed) / 2, 2 * (moving - fixed)])
        steps = self.unet(mean_and_difference[None] / _CONTRAST)
        return self.voxel_size * steps[0].movedim(0, -1)
