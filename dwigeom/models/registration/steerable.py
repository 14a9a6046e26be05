"""Model-free registration of raw scans by a steerable U-Net (Cortés, Qu and Vemuri)."""

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from dwigeom.geometry import Grid, constant, harmonics, hemisphere, placed, polar_rotation
from dwigeom.geometry.harmonics import fit_matrix, supported_order
from dwigeom.io import Scan
from dwigeom.io.settings import Directions, NonNegative
from dwigeom.models.base import Levels, Shells, VoxelSize, Widths, require
from dwigeom.models.grids import grid_about
from dwigeom.models.registration.base import Flows, RegistrationNetwork, Squarings, rescaled
from dwigeom.nn import SteerableUNet, mmd_loss, roughness
from dwigeom.nn.steerable.factored import RADIAN
from dwigeom.signal import smooth
from dwigeom.signal.attenuation import nearest_shells, shell_harmonics
from dwigeom.signal.smoothing import apply_filters, axis_filters
from dwigeom.warp import Deformation, OrientedDeformation, oriented_exponential, resample_oriented
from dwigeom.warp.lifted import MeanFlow
from dwigeom.warp.velocity import b_spline, with_inverse

_CONTRAST = 0.1  # about the spread of the attenuation over a brain at b = 1000
_RIM = 2  # voxels at each face that the loss leaves out, as their partners may lie beyond the grid
_SPREAD = 0.005  # per mm²: what positions that differ between directions add to the incoherence
_EDGES = [[1, 1, 0], [1, -1, 0], [0, 1, 1], [0, 1, -1], [1, 0, 1], [-1, 0, 1]]


@constant
def _table(count: int, order: int) -> tuple[Tensor, Tensor]:
    """Return a network's directions (N, 3), and the harmonics (N, K) at them."""
    edges = torch.tensor(_EDGES).double() / 2**0.5
    directions = edges if count == 6 else hemisphere(count, dtype=torch.float64)
    return directions, harmonics(directions, order)


def _standardised(fits: Tensor, fade: Tensor) -> Tensor:
    """Fade harmonics (voxels, shells, K), and give their mean and their anisotropy one contrast."""
    weights, mean = fade / fade.sum().clamp_min(1e-6), fits[..., :1]
    # The anisotropic harmonics share one factor, or the scaling would not commute with rotations.
    parts = mean - (weights * mean).sum(0), fits[..., 1:]
    # By Parseval's identity, these weights give the mean square over brain, shells and sphere.
    weights /= 4 * np.pi * fits.shape[1]
    return fade * torch.cat([rescaled(part, weights, _CONTRAST) for part in parts], -1)


def _without_rim(values: Tensor) -> Tensor:
    """Cut the rim off a volume (X, Y, Z, ...), along each axis that is long enough to spare it."""
    for axis, size in enumerate(values.shape[:3]):
        if size > 4 * _RIM:
            values = values.narrow(axis, _RIM, size - 2 * _RIM)
    return values


def _incoherence(flow: OrientedDeformation, table: Tensor, fixed: Tensor) -> Tensor:
    """Return how far a flow on Ω is from that of a warp of R³ under finite strain.

    A turn counts by the power of the `fixed` anisotropy, since an isotropic signal cannot show it.
    """
    mean = flow.mean()
    implied = table @ polar_rotation(mean.jacobian()).mT
    turns = (flow.directions - implied).square().sum(-1).mean(-1)
    spread = (flow.positions - mean.positions[..., None, :]).square().sum(-1)
    return (turns * fixed[..., 1:].square().sum((-2, -1))).mean() + _SPREAD * spread.mean()


class Steerable(RegistrationNetwork):
    """A velocity on R³ × S² from two attenuations, its flow, and the MMD loss (Section 3).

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
        magnitude: the weight of ‖v‖², in voxels², as in the paper's Eq. 15.
        smoothness: the weight of ‖∇v‖², and of v differing between directions.
        squarings: of the flow.
        isotropy: the weight in the loss of each shell's mean over directions, against the rest.
        coherence: the weight of the flow on Ω straying from its mean, and from the turns that the
            mean implies. It takes a Jacobian, in training only.
    """

    coupled, has_whole_flow = False, True

    def __init__(
        self,
        scalars: Levels = (2, 4, 6),
        vectors: Widths = (4, 4, 6),
        voxel_size: VoxelSize = 2.5,
        bvals: Shells = (1000.0,),
        directions: Directions = 6,
        blur: NonNegative = 1.5,
        standardise: bool = True,
        loss: Literal["mmd", "mse"] = "mmd",
        turn: bool = True,
        magnitude: NonNegative = 0.0,
        smoothness: NonNegative = 0.005,
        squarings: Squarings = 4,
        isotropy: NonNegative = 1.0,
        coherence: NonNegative = 0.0,
    ) -> None:
        require(len(vectors) == len(scalars), "be as many as the scalars", vectors=vectors)
        super().__init__(voxel_size, squarings, smoothness)
        self.bvals, self.directions, self.standardise = tuple(bvals), directions, standardise
        self.blur, self.turn, self.data_term = blur, turn, loss
        self.magnitude, self.isotropy, self.coherence = magnitude, isotropy, coherence
        pairs = list(zip(scalars, vectors, strict=True))
        self.unet = SteerableUNet(2 * len(bvals), pairs, coupled=self.coupled)

    @property
    def order(self) -> int:
        """The highest harmonic order that is kept: 4, or 2 for under 15 directions."""
        return supported_order(self.directions, 4)

    def _sampling(self) -> list[Tensor]:
        return [placed(x, self.like) for x in _table(self.directions, self.order)]

    def table(self) -> Tensor:
        """Give the network's own directions. Six are the cube's edges, which it permutes.

        Returns:
            Unit vectors (N, 3).
        """
        return self._sampling()[0].clone()

    def notes(self, scan: Scan) -> list[str]:
        return [
            f"b = {shell.b:.0f} was converted to the network's b = {b:.0f}, which assumes that the "
            "signal decays as one exponential."
            for shell, b in zip(nearest_shells(scan, self.bvals), self.bvals, strict=True)
            if abs(np.log(shell.b / b)) > 0.05
        ]

    def input_settings(self) -> object:
        return "attenuation", self.bvals, self.order, self.blur, self.standardise

    def features(self, scan: Scan) -> Tensor:
        """Return the blurred harmonics (X, Y, Z, shells, K) of the attenuation: Section 3.2."""
        like, brain = self.like, scan.brain
        shells, count = nearest_shells(scan, self.bvals), (self.order + 1) * (self.order + 2) // 2
        fits = shell_harmonics(scan, brain, shells, self.bvals, count, like)
        index = torch.as_tensor(np.argwhere(brain), device=like.device).unbind(1)
        if self.standardise:
            fits = _standardised(fits, self._fade(scan)[index][:, None, None])
        values = like.new_zeros(*brain.shape, len(shells), count).index_put_(index, fits)
        return smooth(values, Grid.of(scan), self.blur).contiguous()

    def forward(self, moving: Tensor, fixed: Tensor, directions: Tensor | None = None) -> Tensor:
        """Run the U-Net of Section 3.3.

        Args:
            moving: harmonics (X, Y, Z, shells, K) from `features`.
            fixed: likewise.
            directions: (N, 3), in place of `table()`.

        Returns:
            A velocity (x, y, z, N, 6) at half resolution, in mm and radians.
        """
        table, basis = self._sampling()
        if directions is not None:
            table, basis = directions, harmonics(directions, self.order)
        signals = torch.cat([(moving + fixed) / 2, 2 * (moving - fixed)], 3) / _CONTRAST
        velocity = self.unet(signals @ basis.T, table)
        units = [self.voxel_size] * 3 + [self.turn / (4 * RADIAN)] * 3
        return velocity * velocity.new_tensor(units)

    def integrate(self, velocity: Tensor, grid: Grid, directions: Tensor) -> OrientedDeformation:
        """Follow a velocity by scaling and squaring: Eqs. 16 to 18.

        Args:
            velocity: (x, y, z, N, 6) from `forward`.
            grid: the one that the network saw.
            directions: (N, 3), those of the velocity.

        Returns:
            The flow on Ω, splined onto that grid.
        """
        halved = grid_about((np.array(grid.shape) - 1) / 2, velocity.shape, 2.0)  # in voxels
        coarse = Grid(velocity.shape, grid.affine @ halved.affine)
        flow = oriented_exponential(velocity, coarse, directions, self.squarings, order=self.order)
        splines = axis_filters(coarse, grid, b_spline, velocity)
        shift = apply_filters(flow.positions - coarse.points_like(velocity)[..., None, :], splines)
        ends = apply_filters(flow.directions, splines)
        ends = ends * ends.square().sum(-1, keepdim=True).clamp_min(1e-12).rsqrt()
        return OrientedDeformation(grid.points_like(velocity)[..., None, :] + shift, ends, grid)

    def _read(self, features: Tensor, flow: OrientedDeformation) -> Tensor:
        """Return the signal (..., shells, N) that a flow reads from features, as in Eq. 19."""
        table, basis = self._sampling()
        signal = basis @ features.mT
        return resample_oriented(signal, self.grid_of(features), table, flow, order=self.order).mT

    def warped(self, features: Tensor, velocity: Tensor) -> Tensor:
        flow = self.integrate(velocity, self.grid_of(features), self.table())
        # Zeros from beyond a window would look like an edge of the brain.
        half = features.new_tensor(features.shape[:3]).sub(1) * self.voxel_size / 2
        flow = replace(flow, positions=flow.positions.clamp(-half, half))
        return self._read(features, flow) @ fit_matrix(self.table(), self.order).T

    def mismatch(self, warped: Tensor, fixed: Tensor) -> Tensor:
        """Return the mean of Eq. 14, for two signals (X, Y, Z, shells, N)."""
        forgiven = (1 - self.isotropy**0.5) * (warped - fixed).mean(4, keepdim=True)
        if self.data_term == "mse":
            return super().mismatch(warped, fixed + forgiven)
        bvals = np.repeat(self.bvals, self.directions)
        return mmd_loss(warped.flatten(3), (fixed + forgiven).flatten(3), bvals).mean()

    def cost(self, velocity: Tensor, moving: Tensor, fixed: Tensor) -> tuple[Tensor, Deformation]:
        """Return Eq. 15 with the terms of `smoothness` and `coherence`, and the mean flow."""
        (table, basis), inner = self._sampling(), _without_rim(fixed)
        flow = self.integrate(velocity, self.grid_of(inner), table)
        steps = velocity * velocity.new_tensor([1 / self.voxel_size] * 3 + [RADIAN] * 3)  # voxels
        over_space = roughness(steps, Grid.centred(steps.shape, 2.0)) / self.directions
        over_directions = 3 * steps[..., :3].var(3, correction=0).mean()
        loss = (
            self.mismatch(self._read(moving, flow), inner @ basis.T)
            + self.magnitude * steps.square().sum(-1).mean()
            + self.smoothness * (over_space + over_directions)
        )
        if self.coherence:
            loss = loss + self.coherence * _incoherence(flow, table, inner)
        return loss, flow.mean()

    def _flows_of(self, velocity: Tensor, grid: Grid) -> Flows:
        table = self.table()
        back = self.integrate(-velocity, grid, table).mean()
        whole = self.integrate(velocity, grid, table)
        there, back = with_inverse(whole.mean().displacement, back.displacement, grid)
        return MeanFlow(there.positions, grid, partial(whole.anywhere, table, self.order)), back


class CoupledSteerable(Steerable):
    """The same with kernels that see how an offset lies to a direction, and so keep only SE(3)."""

    coupled = True
