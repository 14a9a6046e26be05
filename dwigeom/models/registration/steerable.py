"""Model-free registration of raw scans by a steerable U-Net (Cortés, Qu and Vemuri)."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import Grid, harmonics, hemisphere
from dwigeom.geometry.harmonics import supported_order
from dwigeom.io import InputError, Scan
from dwigeom.models.base import check_bvals, check_directions
from dwigeom.models.registration.base import RegistrationNetwork
from dwigeom.nn import SteerableUNet, mmd_loss, roughness
from dwigeom.nn.steerable.factored import RADIAN
from dwigeom.signal import smooth
from dwigeom.signal.attenuation import nearest_shells, shell_harmonics
from dwigeom.signal.smoothing import apply_filters, axis_filters, fade_rim
from dwigeom.warp import Deformation, OrientedDeformation, oriented_exponential, resample_oriented
from dwigeom.warp.velocity import b_spline, with_inverse

_CONTRAST = 0.1  # about the spread of the attenuation over a brain at b = 1000
_RIM = 2  # voxels at each face that the loss leaves out, as their partners may lie beyond the grid
_EDGES = [[1, 1, 0], [1, -1, 0], [0, 1, 1], [0, 1, -1], [1, 0, 1], [-1, 0, 1]]


class Steerable(RegistrationNetwork):
    """A velocity on R³ × S² from two attenuations, its flow, and the MMD loss.

    Nothing is reoriented and no Jacobian is taken: the flow itself says which direction to read.

    Args:
        scalars: scalar channels at full resolution, and after each pooling.
        vectors: vector channels, likewise.
        voxel_size: of the grid that the network sees, in mm.
        bvals: the shells that it sees. Each is made from a scan's nearest one.
        directions: how many directions it resamples each shell to. Weights load on any number,
            but are accurate only on about as many as they were trained on.
        blur: the Gaussian's standard deviation in mm.
        standardise: fade the rim of the brain, and give every scan the same contrast.
        loss: "mmd", or "mse" to weigh all shells alike.
        turn: whether the velocity has its part on S².
        magnitude: the price of ‖v‖², in voxels², as in the paper's Eq. 15.
        smoothness: the price of ‖∇v‖², and of v differing between directions.
        squarings: of the flow.
    """

    coupled = False

    def __init__(
        self,
        scalars: Sequence[int] = (2, 4, 6),
        vectors: Sequence[int] = (4, 4, 6),
        voxel_size: float = 2.5,
        bvals: Sequence[float] = (1000.0,),
        directions: int = 6,
        blur: float = 1.5,
        standardise: bool = True,
        loss: Literal["mmd", "mse"] = "mmd",
        turn: bool = True,
        magnitude: float = 0.0,
        smoothness: float = 0.005,
        squarings: int = 4,
    ) -> None:
        widths = [*scalars, *vectors]
        if not 2 <= len(scalars) == len(vectors) <= 6 or not all(1 <= n <= 256 for n in widths):
            raise InputError(
                "scalars and vectors must each be 2 to 6 widths from 1 to 256, as many"
            )
        check_bvals(bvals)
        check_directions(directions)
        super().__init__(
            voxel_size, squarings, blur=blur, magnitude=magnitude, smoothness=smoothness
        )
        self.bvals, self.directions, self.standardise = tuple(bvals), directions, standardise
        self.blur, self.magnitude, self.smoothness = blur, magnitude, smoothness
        self.data_term, self.turn = loss, turn
        pairs = list(zip(scalars, vectors, strict=True))
        self.unet = SteerableUNet(2 * len(bvals), pairs, coupled=self.coupled)

    @property
    def order(self) -> int:
        """The highest harmonic order that is kept: 4, or 2 for under 15 directions."""
        return supported_order(self.directions, 4)

    def table(self) -> Tensor:
        """Return the network's own directions. Six are the cube's edges, which it permutes."""
        weight = self.unet.head.weight
        if self.directions == 6:
            return weight.new_tensor(_EDGES) / 2**0.5
        return hemisphere(self.directions, dtype=weight.dtype, device=weight.device)

    def notes(self, scan: Scan) -> list[str]:
        return [
            f"b = {shell.b:.0f} was converted to the network's b = {b:.0f}, which assumes that the "
            "signal decays as one exponential."
            for shell, b in zip(nearest_shells(scan, self.bvals), self.bvals, strict=True)
            if abs(np.log(shell.b / b)) > 0.05
        ]

    def features(self, scan: Scan) -> Tensor:
        """Return the smoothed harmonics (X, Y, Z, shells, K) of the attenuation."""
        weight, mask = self.unet.head.weight, np.array(scan.mask)
        shells = nearest_shells(scan, self.bvals)
        count = (self.order + 1) * (self.order + 2) // 2
        fits = shell_harmonics(scan, mask, shells, self.bvals, count, weight)
        grid = Grid(mask.shape, scan.affine)
        index = torch.as_tensor(np.argwhere(mask), device=weight.device).unbind(1)
        if self.standardise:
            fade = fade_rim(weight.new_tensor(mask), grid)[index][:, None, None]
            isotropic = torch.arange(count, device=weight.device) == 0
            total = fade.sum().clamp_min(1e-6)
            fits = fits - isotropic * (fade * fits).sum(0) / total
            power = (fade * fits.square()).sum(0).mean(0) / (4 * np.pi * total)
            sizes = torch.where(isotropic, power[0], power[1:].sum()).sqrt()
            fits = fade * fits * _CONTRAST / sizes.clamp_min(1e-3)
        values = weight.new_zeros(*grid.shape, len(shells), count).index_put_(index, fits)
        return smooth(values, grid, self.blur).contiguous()

    def forward(self, moving: Tensor, fixed: Tensor, directions: Tensor | None = None) -> Tensor:
        """Map two features to a velocity (x, y, z, N, 6) at half resolution, in mm and radians."""
        directions = self.table() if directions is None else directions
        signals = torch.cat([(moving + fixed) / 2, 2 * (moving - fixed)], 3) / _CONTRAST
        velocity = self.unet(signals @ harmonics(directions, self.order).T, directions)
        return velocity * velocity.new_tensor(
            [self.voxel_size] * 3 + [self.turn / (4 * RADIAN)] * 3
        )

    def integrate(self, velocity: Tensor, grid: Grid, directions: Tensor) -> OrientedDeformation:
        """Return the flow of a `velocity` from `forward`, splined onto `grid`."""
        half = np.diag([2.0, 2, 2, 1])
        half[:3, 3] = (np.array(grid.shape) - 1) / 2 - (np.array(velocity.shape[:3]) - 1)
        coarse = Grid(velocity.shape, grid.affine @ half)
        flow = oriented_exponential(velocity, coarse, directions, self.squarings, order=self.order)
        start, points = (
            g.points(dtype=velocity.dtype, device=velocity.device) for g in (coarse, grid)
        )
        splines = axis_filters(coarse, grid, b_spline, velocity)
        shift = apply_filters(flow.positions - start[..., None, :], splines)
        ends = apply_filters(flow.directions, splines)
        ends = ends * ends.square().sum(-1, keepdim=True).clamp_min(1e-12).rsqrt()
        return OrientedDeformation(points[..., None, :] + shift, ends, grid)

    def loss(self, moving: Tensor, fixed: Tensor) -> Tensor:
        directions, grid = self.table(), Grid.centred(fixed.shape, self.voxel_size)
        rims = [_RIM * (size > 4 * _RIM) for size in grid.shape]
        inner = fixed[
            tuple(slice(rim, size - rim) for rim, size in zip(rims, grid.shape, strict=True))
        ]
        velocity, basis = self(moving, fixed), harmonics(directions, self.order)
        flow = self.integrate(velocity, Grid.centred(inner.shape, self.voxel_size), directions)
        warped = resample_oriented(basis @ moving.mT, grid, directions, flow, order=self.order)
        ours, theirs = warped.mT.flatten(3), (inner @ basis.T).flatten(3)
        if self.data_term == "mmd":
            mismatch = mmd_loss(ours, theirs, np.repeat(self.bvals, len(directions))).mean()
        else:
            mismatch = (ours - theirs).square().mean()
        steps = velocity * velocity.new_tensor([1 / self.voxel_size] * 3 + [RADIAN] * 3)
        coarse = Grid.centred(steps.shape, 2.0)
        rough = roughness(steps, coarse) / len(directions)
        spread = (steps[..., :3] - steps[..., :3].mean(3, keepdim=True)).square().sum(-1).mean()
        size = steps.square().sum(-1).mean()
        return mismatch + self.smoothness * (rough + spread) + self.magnitude * size

    def flows(self, moving: Tensor, fixed: Tensor, grid: Grid) -> tuple[Deformation, Deformation]:
        velocity, directions = self(moving, fixed), self.table()
        there, back = (self.integrate(v, grid, directions).mean() for v in (velocity, -velocity))
        return with_inverse(there.displacement, back.displacement, grid)


class CoupledSteerable(Steerable):
    """The same with kernels that see how an offset lies to a direction, and so keep only SE(3)."""

    coupled = True
