"""VoxelMorph on FA: the baseline that the geometric networks are measured against."""

import torch
from torch import Tensor

from dwigeom.geometry import Grid, sample
from dwigeom.io import Scan
from dwigeom.io.settings import NonNegative
from dwigeom.models.base import VoxelSize, Widths
from dwigeom.models.registration.base import RegistrationNetwork, Squarings
from dwigeom.nn import UNet, roughness
from dwigeom.signal import fit_tensors, fractional_anisotropy, smooth
from dwigeom.signal.smoothing import fade_rim
from dwigeom.warp import Deformation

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
        super().__init__(voxel_size, squarings)
        self.blur, self.smoothness = blur, smoothness
        self.unet = UNet(2, 3, channels)

    def input_settings(self) -> object:
        return "FA", self.blur

    def features(self, scan: Scan) -> Tensor:
        fa = fractional_anisotropy(fit_tensors(scan, device=self.like.device)).to(self.like)
        brain, grid = fa.new_tensor(scan.brain), Grid.of(scan)
        fa = smooth(fa * fade_rim(brain, grid), grid, self.blur)
        # Blur lowers FA, and a squared difference would make up for that by swelling the tracts.
        gain = (brain.sum() / fa.square().sum().clamp_min(1e-6)).sqrt()
        return (_CONTRAST * fa * gain).contiguous()

    def forward(self, moving: Tensor, fixed: Tensor) -> Tensor:
        """Map two FA maps (X, Y, Z) to a velocity in mm at every second voxel, (x, y, z, 3)."""
        mean_and_difference = torch.stack([(moving + fixed) / 2, 2 * (moving - fixed)])
        steps = self.unet(mean_and_difference[None] / _CONTRAST)
        return self.voxel_size * steps[0].movedim(0, -1)

    def warped(self, features: Tensor, velocity: Tensor) -> Tensor:
        grid = self.grid_of(features)
        return sample(features, grid, self._flow(velocity, grid).positions, outside="border")

    def cost(self, velocity: Tensor, moving: Tensor, fixed: Tensor) -> tuple[Tensor, Deformation]:
        grid = self.grid_of(fixed)
        flow = self._flow(velocity, grid)
        mismatch = (sample(moving, grid, flow.positions, outside="border") - fixed).square().mean()
        penalty = roughness(velocity, self._field(velocity, grid).grid)
        return mismatch + self.smoothness * penalty, flow
