"""fODF registration by manifold-valued convolutions (Bouza, Yang and Vemuri)."""

from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor, nn

from dwigeom.geometry import Grid, distance, hemisphere
from dwigeom.io import Scan
from dwigeom.io.settings import Directions, NonNegative
from dwigeom.models.base import Hidden, VoxelSize, Widths, require
from dwigeom.models.registration.base import RegistrationNetwork, Squarings, rescaled
from dwigeom.nn import ManifoldConv, ManifoldFC, UNet
from dwigeom.signal import fit_fodfs, root_density, smooth
from dwigeom.warp import Deformation, gradient, reorient_fodfs

_CONTRAST = 0.04  # radians: about the spread of the distances that the U-Net is given
_SIZE, _TAPER = 0.19, 0.7  # of order 0, and of each order against the one before
_EMPTY = 1e-3  # harmonics that are all smaller are not worth turning
_CORNERS = [(0, 0, 0), (0, 1, 1), (1, 0, 1), (1, 1, 0)]


@torch.no_grad()
def _start_as_cost_volume(layers: list[ManifoldConv]) -> None:
    """Make each channel the mean of one scan over a corner of the window, and later layers pass it.

    The two scans' channels for one corner then differ in their distance from the mean by about the
    images' difference times their slope towards it, which is what a velocity should follow.
    """
    for layer in layers:
        layer.weight.mul_(0.05)
        if layer.factors is not None:
            layer.factors.mul_(0.5)
    for channel, kernel in enumerate(layers[0].weight):
        i, j, k = _CORNERS[channel // 2 % 4]
        kernel[channel % 2, i : i + 2, j : j + 2, k : k + 2] += 1 / 8


class _SamplesAsChannels(nn.Module):
    """Map two scans' points (B, 2, X, Y, Z, M) to their mean and difference (B, 2M, X, Y, Z)."""

    def forward(self, points: Tensor) -> Tensor:
        moving, fixed = points.movedim(-1, 2).unbind(1)
        mean = (moving + fixed) / 2
        return torch.cat([mean - mean.mean(1, keepdim=True), 2 * (moving - fixed)], 1)


class MVC(RegistrationNetwork):
    """Manifold-valued convolutions on two fODF images, ManifoldFC, and a U-Net to a velocity.

    That is the architecture of the paper's Section 4.3. The loss resamples the moving fODFs,
    reorients them by the warp's Jacobian (Sections 4.1 and 4.2), and takes the mean squared
    distance between their root densities and the fixed ones.

    Args:
        head: the channels after each manifold-valued layer. With none, the densities' samples
            are the channels of the U-Net's first convolution, which is a baseline.
        channels: the width of each level of the U-Net.
        stride: 2 makes the first layer halve the grid, in place of the U-Net, and takes the loss
            on that grid. That is an eighth of the work.
        voxel_size: of the grid that the network sees, in mm.
        order: of the fODFs' harmonics.
        directions: M, the samples of each density.
        blur: the standard deviation of a Gaussian on the fODFs, in mm.
        reorient: whether the loss reorients. Without it, the loss is wrong for any turn.
        smoothness: the weight of ‖∇v‖².
        squarings: of the flow.
        standardise: give every scan's fODFs the same typical size and the same sharpness.
        background: that of `signal.root_density`. It lets the network see how large an fODF is.
        landmarks: beside ManifoldFC's distances from the mean, give the U-Net those from two fixed
            points: an empty voxel, and an isotropic one. They tell which tissue a voxel is.
    """

    rank = 0

    def __init__(
        self,
        head: Hidden = (8,),
        channels: Widths = (24, 32, 48),
        stride: Literal[1, 2] = 2,
        voxel_size: VoxelSize = 2.5,
        order: Literal[2, 4, 6, 8, 10, 12] = 4,
        directions: Directions = 45,
        blur: NonNegative = 1.5,
        reorient: bool = True,
        smoothness: NonNegative = 0.02,
        squarings: Squarings = 4,
        standardise: bool = False,
        background: NonNegative = 0.0,
        landmarks: bool = False,
    ) -> None:
        require(1 not in head[-1:], "end in 2 or more channels, as one is its own mean", head=head)
        require(bool(head) or not landmarks, "have a layer, for landmarks", head=head)
        super().__init__(voxel_size, squarings, smoothness)
        self.stride, self.order, self.directions = stride, order, directions
        self.blur, self.reorient = blur, reorient
        self.standardise, self.background, self.landmarks = standardise, background, landmarks
        layers = [
            ManifoldConv(*pair, stride=1 if n else stride, padding=1, rank=self.rank)
            for n, pair in enumerate(pairwise([2, *head]))
        ]
        if layers:
            _start_as_cost_volume(layers)
            self.head = nn.Sequential(*layers, ManifoldFC(steps=1))
            self.unet = UNet(head[-1] * (3 if landmarks else 1), 3, channels, stride=2 // stride)
        else:
            self.head = nn.Sequential(_SamplesAsChannels())
            self.unet = UNet(2 * (directions + bool(background)), 3, channels)

    def input_settings(self) -> object:
        return "fODFs", self.order, self.blur, self.standardise

    def features(self, scan: Scan) -> Tensor:
        """Return the harmonics (X, Y, Z, K) of the fODFs, faded at the rim and blurred."""
        fodfs = fit_fodfs(scan, self.order, device=self.like.device)
        fade = self._fade(scan)[..., None]
        fodfs = smooth(fade * fodfs.to(fade), Grid.of(scan), self.blur)
        if self.standardise:  # each order gets a set root mean square over the brain
            weights = fade / fade.sum().clamp_min(1e-6)
            for n, part in enumerate(fodfs.split(list(range(1, 2 * self.order + 2, 4)), -1)):
                part[:] = rescaled(part, weights, _SIZE * _TAPER**n)
        return fodfs.contiguous()

    def points(self, fodfs: Tensor) -> Tensor:
        """Put fODFs on the Hilbert sphere.

        Args:
            fodfs: harmonics (..., K).

        Returns:
            Their root densities (..., M).
        """
        directions = hemisphere(self.directions, dtype=fodfs.dtype, device=fodfs.device)
        return root_density(fodfs, directions, background=self.background)

    def forward(self, moving: Tensor, fixed: Tensor) -> Tensor:
        points = self.head[:-1](self.points(torch.stack([moving, fixed]))[None])
        groups = [self.head[-1](points)]
        if self.landmarks:
            isotropic = _SIZE * torch.eye(1, fixed.shape[-1]).to(fixed)
            groups += [distance(points, self.points(x)) for x in (0 * isotropic, isotropic)]
        # What all channels share is large, and says little about which way to move.
        channels = torch.cat([x - 0.75 * x.mean(1, keepdim=True) for x in groups], 1)
        return self.voxel_size * self.unet(channels.to(fixed) / _CONTRAST)[0].movedim(0, -1)

    def pulled(self, features: Tensor, flow: Deformation) -> Tensor:
        """Resample fODFs, and reorient them by the flow's Jacobian: Sections 4.1 and 4.2."""
        moved = super().pulled(features, flow)
        if not self.reorient:
            return moved
        jacobian = gradient(flow.positions, flow.grid)
        if self.training or not moved.is_cpu:
            return reorient_fodfs(moved, jacobian)
        brain = moved.abs().amax(-1) > _EMPTY  # a third of a whole grid, and so of the work
        return moved.index_put((brain,), reorient_fodfs(moved[brain], jacobian[brain]))

    def mismatch(self, warped: Tensor, fixed: Tensor) -> Tensor:
        """Return the mean squared chord between the fODFs' points on the Hilbert sphere."""
        return (self.points(warped) - self.points(fixed)).square().sum(-1).mean()


class MVVS(MVC):
    """The same with a second-order term of rank 1 in each manifold-valued layer (Section 2)."""

    rank = 1
