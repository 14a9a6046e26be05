"""VoxelMorph on FA: the baseline that the geometric networks are measured against."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import Grid, sample
from dwigeom.io import Scan
from dwigeom.models.base import check_widths
from dwigeom.models.registration.base import VelocityNetwork
from dwigeom.nn import UNet, roughness
from dwigeom.signal import fit_tensors, fractional_anisotropy, smooth
from dwigeom.signal.smoothing import fade_rim

_CONTRAST = 0.2  # about the root mean square of FA over a brain


class VoxelMorph(VelocityNetwork):
    """A U-Net from two FA maps to a stationary velocity at half their resolution.

    The loss is mean((moving∘exp(v) − fixed)²) + smoothness·mean‖∇v‖², after Dalca et al. (2019).

    Args:
        channels: the width of each level of the U-Net.
        voxel_size: of the grid that the network sees, in mm.
        blur: the standard deviation of a Gaussian on FA, in mm.
        smoothness: the price of ‖∇v‖².
        squarings: of the flow.
    """

    def __init__(
        self,
        channels: Sequence[int] = (24, 32, 48),
        voxel_size: float = 2.5,
        blur: float = 1.5,
        smoothness: float = 0.004,
        squarings: int = 4,
    ) -> None:
        check_widths(channels=channels)
        super().__init__(voxel_size, squarings, blur=blur, smoothness=smoothness)
        self.blur, self.smoothness = blur, smoothness
        self.unet = UNet(2, 3, channels)

    def features(self, scan: Scan) -> Tensor:
        weight = self.unet.head.weight
        fa = fractional_anisotropy(fit_tensors(scan, device=weight.device)).to(weight.dtype)
        brain = weight.new_tensor(np.array(scan.mask))
        grid = Grid(fa.shape, scan.affine)
        fa = smooth(fa * fade_rim(brain, grid), grid, self.blur)
        # Blur lowers FA, and a squared difference would make up for that by swelling the tracts.
        gain = (brain.sum() / fa.square().sum().clamp_min(1e-6)).sqrt()
        return (_CONTRAST * fa * gain).contiguous()

    def forward(self, moving: Tensor, fixed: Tensor) -> Tensor:
        """Map two FA maps (X, Y, Z) to a velocity in mm at every second voxel, (x, y, z, 3)."""
        mean_and_difference = torch.stack([(moving + fixed) / 2, 2 * (moving - fixed)])
        steps = self.unet(mean_and_difference[None] / _CONTRAST)
        return self.voxel_size * steps[0].movedim(0, -1)

    def loss(self, moving: Tensor, fixed: Tensor) -> Tensor:
        grid = Grid.centred(fixed.shape, self.voxel_size)
        velocity = self._velocity(moving, fixed, grid)
        points = grid.points(dtype=fixed.dtype, device=fixed.device) + velocity.displacement(grid)
        mismatch = (sample(moving, grid, points, outside="border") - fixed).square().mean()
        return mismatch + self.smoothness * roughness(velocity.values, velocity.grid)
