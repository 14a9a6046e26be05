"""What `register` and the training loop need from a registration network."""

from abc import abstractmethod
from copy import deepcopy

import torch
from torch import Tensor

from dwigeom.geometry import Grid, transform_points
from dwigeom.io import Scan
from dwigeom.models.base import Network, check_range
from dwigeom.models.grids import network_grid, onto_grid
from dwigeom.warp import Deformation
from dwigeom.warp.velocity import Velocity


class RegistrationNetwork(Network):
    """A network that predicts the flow between two affinely aligned scans, one pair at a time."""

    job = "registers scans"

    def __init__(self, voxel_size: float, squarings: int, **amounts: float) -> None:
        check_range(0, 12, squarings=squarings)
        super().__init__(voxel_size, **amounts)
        self.squarings = squarings

    def notes(self, scan: Scan) -> list[str]:
        """Return what the user should know about how `features` treats this scan."""
        return []

    @abstractmethod
    def features(self, scan: Scan) -> Tensor:
        """Return the network's input (X, Y, Z, ...) for a masked scan that is on that grid."""

    @abstractmethod
    def loss(self, moving: Tensor, fixed: Tensor) -> Tensor:
        """Return the training loss for the features of one pair."""

    @abstractmethod
    def flows(self, moving: Tensor, fixed: Tensor, grid: Grid) -> tuple[Deformation, Deformation]:
        """Return the pull-back from `fixed` into `moving` on `grid`, and its inverse."""


class VelocityNetwork(RegistrationNetwork):
    """Its `forward(moving, fixed)` is a velocity (x, y, z, 3) in mm, at every second voxel."""

    def _velocity(self, moving: Tensor, fixed: Tensor, grid: Grid) -> Velocity:
        values = self(moving, fixed)
        return Velocity(values, Grid(values.shape, grid.affine * [2, 2, 2, 1]), self.squarings)

    def flows(self, moving: Tensor, fixed: Tensor, grid: Grid) -> tuple[Deformation, Deformation]:
        return self._velocity(moving, fixed, grid).flows(grid)


def network_flows(
    model: RegistrationNetwork, moving: Scan, fixed: Scan, matrix: Tensor
) -> tuple[Deformation, Deformation]:
    """Predict the flow, and its inverse, that remains after the affine pull-back `matrix`."""
    model = deepcopy(model).to(matrix).eval()
    grid = network_grid(fixed, model.voxel_size)
    points = grid.points(dtype=matrix.dtype, device=matrix.device)
    pair = ((moving, matrix), (fixed, torch.eye(4, dtype=matrix.dtype, device=matrix.device)))
    ours, theirs = (model.features(onto_grid(scan, grid, motion)) for scan, motion in pair)
    # What only one scan covers is hidden in both, or a slab would be stretched over a whole brain.
    for scan, motion in pair:
        unseen = ~Grid(scan.data.shape, scan.affine).contains(transform_points(motion, points))
        ours[unseen], theirs[unseen] = 0, 0
    with torch.no_grad():
        return model.flows(ours, theirs, grid)
