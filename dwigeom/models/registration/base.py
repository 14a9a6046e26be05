"""What the registration networks share: from a velocity to a flow."""

from abc import abstractmethod
from copy import deepcopy
from typing import Annotated

import torch
from annotated_types import Interval
from torch import Tensor, nn

from dwigeom.geometry import Grid, sample, transform_points
from dwigeom.io import Scan
from dwigeom.models.base import Network
from dwigeom.models.grids import network_grid, normalised, onto_grid
from dwigeom.nn import roughness
from dwigeom.signal.smoothing import fade_rim
from dwigeom.warp import Deformation
from dwigeom.warp.velocity import Flows, Velocity

Squarings = Annotated[int, Interval(ge=0, le=12)]


def rescaled(values: Tensor, weights: Tensor, size: float) -> Tensor:
    """Scale `values` by one factor, so that √Σ weights·values² is `size` for every scan."""
    return size * values / (weights * values.square()).sum().sqrt().clamp_min(1e-3)


class RegistrationNetwork(Network):
    """A network that predicts the flow between two affinely aligned scans, one pair at a time.

    Calling it maps the moving and the fixed `features` to a stationary velocity v (x, y, z, 3) in
    mm, at every second voxel. A subclass defines `features` and `forward`. Its loss is then
    VoxelMorph's, which takes each feature for a scalar::

        mean((moving ∘ exp v − fixed)²) + smoothness·mean‖∇v‖²

    Features that turn with the tissue need their own `pulled`, and perhaps their own `mismatch`.

    Args:
        voxel_size: of the grid that the network sees, in mm.
        squarings: how many times the flow is composed with itself, in scaling and squaring.
        smoothness: the weight of ‖∇v‖².
    """

    task = "registration"
    has_whole_flow = False  # whether its flow moves directions too
    stride = 1  # the loss is taken at every `stride`-th voxel

    def __init__(self, voxel_size: float, squarings: int, smoothness: float = 0.0) -> None:
        super().__init__(voxel_size)
        self.squarings, self.smoothness = squarings, smoothness

    def notes(self, scan: Scan) -> list[str]:
        """Say what the user should know about how `features` treats a scan.

        Args:
            scan: the moving or the fixed one.

        Returns:
            Sentences for the report.
        """
        return []

    def input_settings(self) -> object:
        """Name the cached results of `features`.

        Returns:
            All that they depend on besides the scan.
        """
        return self.name, self.options

    @abstractmethod
    def features(self, scan: Scan) -> Tensor:
        """Make the network's input.

        Args:
            scan: a masked scan on the network's grid. In `train` and `register` it is in units of
                its median b = 0 signal, and zero outside the mask.

        Returns:
            Features (X, Y, Z, ...). Training caches them in half precision, with no gradient.
        """

    def pulled(self, features: Tensor, flow: Deformation) -> Tensor:
        """Resample features through a pull-back.

        Args:
            features: (X, Y, Z, ...).
            flow: from its own grid into their `grid_of`.

        Returns:
            Features on the flow's grid.
        """
        return sample(features, self.grid_of(features), flow.positions, outside="border")

    def mismatch(self, warped: Tensor, fixed: Tensor) -> Tensor:
        """Take the data term of the loss.

        Args:
            warped: what `pulled` gives.
            fixed: features at the same voxels.

        Returns:
            A scalar: by default their mean squared difference.
        """
        return (warped - fixed).square().mean()

    def warped(self, features: Tensor, velocity: Tensor) -> Tensor:
        """Move features along the flow of a velocity, as a `Refinement` must.

        Args:
            features: (X, Y, Z, ...).
            velocity: what the network gives.

        Returns:
            Features of the same shape.
        """
        return self.pulled(features, self._flow(velocity, features))

    def cost(self, velocity: Tensor, moving: Tensor, fixed: Tensor) -> tuple[Tensor, Deformation]:
        """Score a velocity by the method's own loss.

        Args:
            velocity: what the network gives.
            moving: features (X, Y, Z, ...).
            fixed: likewise.

        Returns:
            The loss, and the flow on the voxels where it was taken.
        """
        flow, step = self._flow(velocity, fixed, self.stride), self.stride
        mismatch = self.mismatch(self.pulled(moving, flow), fixed[::step, ::step, ::step])
        penalty = roughness(velocity, Grid.centred(velocity.shape, 2 * self.voxel_size))
        return mismatch + self.smoothness * penalty, flow

    def velocity(self, moving: Tensor, fixed: Tensor) -> Tensor:
        """Call the network, and check that it gives every second voxel.

        Args:
            moving: features (X, Y, Z, ...).
            fixed: likewise.

        Returns:
            The velocity (x, y, z, ...).
        """
        velocity, sizes = self(moving, fixed), tuple(fixed.shape[:3])
        found = tuple(velocity.shape[:3])
        if any(abs(2 * half - size) > 1 for half, size in zip(found, sizes, strict=False)):
            raise ValueError(f"{self.name} must give half of {sizes} voxels, not {found}")
        return velocity

    def loss(self, moving: Tensor, fixed: Tensor) -> Tensor:
        """Take the `cost` of the network's own velocity.

        Args:
            moving: features (X, Y, Z, ...).
            fixed: likewise.

        Returns:
            A scalar.
        """
        return self.cost(self.velocity(moving, fixed), moving, fixed)[0]

    def flows(self, moving: Tensor, fixed: Tensor, grid: Grid) -> Flows:
        """Register one pair.

        Args:
            moving: features (X, Y, Z, ...).
            fixed: likewise.
            grid: the one that they lie on.

        Returns:
            The pull-back from `fixed` into `moving` on that grid, and its inverse.
        """
        return self._flows_of(self.velocity(moving, fixed), grid)

    def adopt(self, module: nn.Module) -> None:
        self.unet = module

    def grid_of(self, features: Tensor) -> Grid:
        """Lay features on a grid, for a loss.

        Args:
            features: (X, Y, Z, ...).

        Returns:
            The network's voxels, with their middle at the origin.
        """
        return Grid.centred(features.shape, self.voxel_size)

    def _fade(self, scan: Scan) -> Tensor:
        """Return weights (X, Y, Z) that fall to zero at the rim of the brain."""
        return fade_rim(self.like.new_tensor(scan.brain), Grid.of(scan))

    def _field(self, velocity: Tensor, grid: Grid) -> Velocity:
        return Velocity(velocity, Grid(velocity.shape, grid.affine * [2, 2, 2, 1]), self.squarings)

    def _flow(self, velocity: Tensor, features: Tensor, step: int = 1) -> Deformation:
        """Return the flow at every `step`-th voxel of the features."""
        grid = self.grid_of(features)
        seen = Grid(features[::step, ::step, ::step].shape, grid.affine * [step, step, step, 1])
        shift = self._field(velocity, grid).displacement(seen)
        return Deformation(seen.points_like(velocity) + shift, seen)

    def _flows_of(self, velocity: Tensor, grid: Grid) -> Flows:
        return self._field(velocity, grid).flows(grid)


@torch.no_grad()
def network_flows(model: RegistrationNetwork, moving: Scan, fixed: Scan, matrix: Tensor) -> Flows:
    """Predict the flow, and its inverse, that remains after the affine pull-back `matrix`."""
    model, grid = deepcopy(model).to(matrix).eval(), network_grid(fixed, model.voxel_size)
    pair = (moving, matrix), (fixed, torch.eye(4).to(matrix))
    scans = (normalised(onto_grid(scan, grid, motion)) for scan, motion in pair)
    ours, theirs = (model.features(scan).to(matrix) for scan in scans)
    # What only one scan covers is hidden in both, or a slab would be stretched over a whole brain.
    for scan, motion in pair:
        unseen = ~Grid.of(scan).contains(transform_points(motion, grid.points_like(matrix)))
        ours[unseen], theirs[unseen] = 0, 0
    return model.flows(ours, theirs, grid)
