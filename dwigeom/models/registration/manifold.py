"""fODF registration by manifold-valued convolutions (Bouza, Yang and Vemuri)."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from dwigeom.geometry import Grid, distance, harmonic_orders, hemisphere, sample
from dwigeom.geometry.harmonics import order_of
from dwigeom.io import Scan
from dwigeom.models.base import check_choice, check_directions, check_widths, require
from dwigeom.models.registration.base import VelocityNetwork
from dwigeom.nn import ManifoldConv, ManifoldFC, UNet, roughness
from dwigeom.signal import fit_fodfs, root_density, smooth
from dwigeom.signal.smoothing import fade_rim
from dwigeom.warp import Deformation, gradient, reorient_fodfs

_CONTRAST = 0.04  # radians: about the spread of the distances that the U-Net is given
_SIZE, _TAPER = 0.19, 0.7  # of order 0, and of each order against the one before
_EMPTY = 1e-3  # harmonics that are all smaller are not worth turning
_CORNERS = [(0, 0, 0), (0, 1, 1), (1, 0, 1), (1, 1, 0)]


def _standardised(fodfs: Tensor, brain: Tensor) -> Tensor:
    """Scale each order of fODFs (X, Y, Z, K) to a set root mean square over the brain."""
    orders = harmonic_orders(order_of(fodfs), device=fodfs.device)
    squares = torch.tensordot(brain, fodfs.square(), 3) / brain.sum().clamp_min(1e-6)
    sizes = (squares @ (orders[:, None] == orders).to(squares)).sqrt()
    return fodfs * (_SIZE * _TAPER ** (orders / 2).to(sizes)) / sizes.clamp_min(1e-3)


def _start_as_cost_volume(first: ManifoldConv, *others: ManifoldConv) -> None:
    """Make each channel the mean of one scan over a corner of the window, and later layers pass it.

    The two scans' channels for one corner then differ in their distance from the mean by about the
    images' difference times their slope towards it, which is what a velocity should follow.
    """
    with torch.no_grad():
        for layer in (first, *others):
            layer.weight.mul_(0.05)
            if layer.factors is not None:
                layer.factors.mul_(0.5)
        for channel, kernel in enumerate(first.weight):
            i, j, k = _CORNERS[channel // 2 % 4]
            kernel[channel % 2, i : i + 2, j : j + 2, k : k + 2] += 1 / 8


class _SamplesAsChannels(nn.Module):
    """Map two scans' points (B, 2, X, Y, Z, M) to their mean and difference (B, 2M, X, Y, Z)."""

    def forward(self, points: Tensor) -> Tensor:
        moving, fixed = points.movedim(-1, 2).unbind(1)
        mean = (moving + fixed) / 2
        return torch.cat([mean - mean.mean(1, keepdim=True), 2 * (moving - fixed)], 1)


class MVC(VelocityNetwork):
    """Manifold-valued convolutions on two fODF images, ManifoldFC, and a U-Net to a velocity.

    The loss resamples the moving fODFs, reorients them by the warp's Jacobian, and takes the mean
    squared distance between their root densities and the fixed ones.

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
        smoothness: the price of ‖∇v‖².
        squarings: of the flow.
        passes: how many times the network looks.
        swap: once trained, look with the scans exchanged too, and take half the difference.
        relax: in mm. Once trained, blur the velocity so far by this much after each pass.
        doubt: in mm. A velocity of this size over the brain is halved, and a smaller one fades.
        labels: the price of a mismatch of the deep structures, when training on "visits".
        swelling: the price of (log det J)².
        standardise: give every scan's fODFs the same typical size and the same sharpness.
        ballast: that of `signal.root_density`. It lets the network see how large an fODF is.
        landmarks: beside ManifoldFC's distances from the mean, give the U-Net those from two fixed
            points: an empty voxel, and an isotropic one. They tell which tissue a voxel is.
    """

    rank = 0

    def __init__(
        self,
        head: Sequence[int] = (8,),
        channels: Sequence[int] = (24, 32, 48),
        stride: int = 2,
        voxel_size: float = 2.5,
        order: int = 4,
        directions: int = 45,
        blur: float = 1.5,
        reorient: bool = True,
        smoothness: float = 0.02,
        squarings: int = 4,
        passes: int = 1,
        swap: bool = False,
        relax: float = 0.0,
        doubt: float = 0.0,
        labels: float = 0.0,
        swelling: float = 0.0,
        standardise: bool = False,
        ballast: float = 0.0,
        landmarks: bool = False,
    ) -> None:
        check_widths((0, 8), head=head)
        check_widths(channels=channels)
        require(1 not in head[-1:], "end in 2 or more channels, as one is its own mean", head=head)
        require(bool(head) or not landmarks, "have a layer, for landmarks", head=head)
        check_choice((1, 2), stride=stride)
        check_choice(range(2, 13, 2), order=order)
        check_directions(directions)
        amounts = {"blur": blur, "relax": relax, "doubt": doubt, "ballast": ballast}
        prices = {"smoothness": smoothness, "labels": labels, "swelling": swelling}
        super().__init__(voxel_size, squarings, passes, swap, **amounts, **prices)
        self.stride, self.order, self.directions = stride, order, directions
        self.blur, self.reorient, self.smoothness = blur, reorient, smoothness
        self.standardise, self.ballast, self.landmarks = standardise, ballast, landmarks
        layers = [
            ManifoldConv(*pair, stride=1 if n else stride, padding=1, rank=self.rank)
            for n, pair in enumerate(pairwise([2, *head]))
        ]
        if layers:
            _start_as_cost_volume(*layers)
            self.head = nn.Sequential(*layers, ManifoldFC(steps=1))
            self.unet = UNet(head[-1] * (3 if landmarks else 1), 3, channels, stride=2 // stride)
        else:
            self.head = nn.Sequential(_SamplesAsChannels())
            self.unet = UNet(2 * (directions + bool(ballast)), 3, channels)

    def input_settings(self) -> object:
        return "fODFs", self.order, self.blur, self.standardise

    def features(self, scan: Scan) -> Tensor:
        """Return the harmonics (X, Y, Z, K) of the fODFs, faded at the rim and blurred."""
        weight = self.unet.head.weight
        fodfs = fit_fodfs(scan, self.order, device=weight.device).to(weight.dtype)
        grid = Grid(fodfs.shape, scan.affine)
        fade = fade_rim(weight.new_tensor(scan.brain), grid)
        fodfs = smooth(fade[..., None] * fodfs, grid, self.blur)
        return (_standardised(fodfs, fade) if self.standardise else fodfs).contiguous()

    def points(self, fodfs: Tensor) -> Tensor:
        """Return the root densities (..., M) of fODFs (..., K)."""
        directions = hemisphere(self.directions, dtype=fodfs.dtype, device=fodfs.device)
        return root_density(fodfs, directions, background=self.ballast)

    def forward(self, moving: Tensor, fixed: Tensor) -> Tensor:
        points = self.head[:-1](self.points(torch.stack([moving, fixed]))[None])
        groups = [self.head[-1](points)]
        if self.landmarks:
            isotropic = _SIZE * torch.eye(
                1, fixed.shape[-1], dtype=fixed.dtype, device=fixed.device
            )
            groups += [distance(points, self.points(x)) for x in (0 * isotropic, isotropic)]
        # What all channels share is large, and says little about which way to move.
        channels = torch.cat([x - 0.75 * x.mean(1, keepdim=True) for x in groups], 1)
        return self.voxel_size * self.unet(channels / _CONTRAST)[0].movedim(0, -1)

    def _through(self, fodfs: Tensor, flow: Deformation) -> Tensor:
        moved = sample(fodfs, self.grid_of(fodfs), flow.positions, outside="border")
        if not self.reorient:
            return moved
        jacobian = gradient(flow.positions, flow.grid)
        if self.training or not moved.is_cpu:
            return reorient_fodfs(moved, jacobian)
        brain = moved.abs().amax(-1) > _EMPTY  # a third of a whole grid, and so of the work
        return moved.index_put((brain,), reorient_fodfs(moved[brain], jacobian[brain]))

    def warped(self, features: Tensor, velocity: Tensor) -> Tensor:
        return self._through(features, self._flow(velocity, self.grid_of(features)))

    def cost(self, velocity: Tensor, moving: Tensor, fixed: Tensor) -> tuple[Tensor, Deformation]:
        grid, step = self.grid_of(fixed), self.stride
        flow, fixed = self._flow(velocity, grid, step), fixed[::step, ::step, ::step]
        mismatch = (self.points(self._through(moving, flow)) - self.points(fixed)).square()
        unevenness = roughness(velocity, self._field(velocity, grid).grid)
        return mismatch.sum(-1).mean() + self.smoothness * unevenness, flow


class MVVS(MVC):
    """The same with a second-order term of rank 1 in each manifold-valued layer."""

    rank = 1
