"""What `register` and the training loop need from a registration network."""

from abc import abstractmethod
from copy import deepcopy

import torch
from torch import Tensor

from dwigeom.anatomy import DEEP
from dwigeom.geometry import Grid, sample, transform_points
from dwigeom.io import Scan
from dwigeom.models.base import Network, check_range
from dwigeom.models.grids import network_grid, onto_grid
from dwigeom.signal import smooth
from dwigeom.warp import Deformation
from dwigeom.warp.velocity import Velocity

_TRAINED = 4  # the most passes in a training step: later ones see much the same, and cost more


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

    def input_settings(self) -> object:
        """Return all that `features` depends on besides the scan, to name its cached results."""
        return self.name, self.options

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
    """Its `forward(moving, fixed)` is a velocity (x, y, z, 3) in mm, at every second voxel.

    With several `passes` it looks again at the moving scan as the flow so far has warped it, and
    adds to the velocity.
    """

    def __init__(
        self, voxel_size: float, squarings: int, passes: int, swap: bool, **amounts: float
    ) -> None:
        check_range(1, 16, passes=passes)
        super().__init__(voxel_size, squarings, **amounts)
        self.passes, self.swap = passes, swap
        self.relax, self.doubt = amounts["relax"], amounts["doubt"]
        self.labels, self.swelling = amounts["labels"], amounts["swelling"]

    @abstractmethod
    def warped(self, features: Tensor, velocity: Tensor) -> Tensor:
        """Return features as the flow of a velocity moves them."""

    @abstractmethod
    def cost(self, velocity: Tensor, moving: Tensor, fixed: Tensor) -> tuple[Tensor, Deformation]:
        """Return the method's own loss for a velocity, and its flow where that loss was taken."""

    def _look(self, moving: Tensor, fixed: Tensor) -> Tensor:
        if self.swap and not self.training:
            return (self(moving, fixed) - self(fixed, moving)) / 2
        return self(moving, fixed)

    def _relaxed(self, velocity: Tensor) -> Tensor:
        """No pass sees the velocity of those before it, so none can undo their roughness."""
        if self.training or not self.relax:
            return velocity
        return smooth(velocity, Grid.centred(velocity.shape, 2 * self.voxel_size), self.relax)

    def velocity(self, moving: Tensor, fixed: Tensor, passes: int | None = None) -> Tensor:
        """Return the sum of the passes' velocities. Only the last one has a gradient."""
        passes = passes or self.passes
        if passes == 1:
            return self._relaxed(self._look(moving, fixed))
        with torch.no_grad():
            before = self.velocity(moving, fixed, passes - 1)
            moving = self.warped(moving, before)
        return self._relaxed(before + self._look(moving, fixed))

    def believed(self, moving: Tensor, fixed: Tensor) -> Tensor:
        """Return the velocity, shrunk if it is so small that most of it is the network's error."""
        velocity = self.velocity(moving, fixed)
        if not self.doubt:
            return velocity
        shape = velocity.shape[0], velocity.shape[1], velocity.shape[2]
        brain = fixed.reshape(1, *fixed.shape[:3], -1).any(-1).to(velocity)
        brain = torch.nn.functional.adaptive_avg_pool3d(brain, shape)[0]
        squares = velocity[..., :3].square().sum(-1).reshape(*shape, -1).mean(-1)
        fourth = ((brain * squares).sum() / brain.sum().clamp_min(1)).square()
        return velocity * fourth / (fourth + self.doubt**4)

    def loss(self, moving: Tensor, fixed: Tensor, *ideal: Tensor) -> Tensor:
        """Return the training loss for one pair. Training takes one to four passes, at random.

        `ideal` is the features of the same two brains without their scanners' faults, which are
        then the ones compared, and their structures (X, Y, Z) in FreeSurfer's numbers.
        """
        passes = self.passes
        if self.training and passes > 1:
            passes = 1 + int(torch.randint(min(passes, _TRAINED), (), device="cpu"))
        velocity = self.velocity(moving, fixed, passes)
        loss, flow = self.cost(velocity, *ideal[:2] or (moving, fixed))
        if self.swelling:
            loss = loss + self.swelling * flow.determinant().clamp_min(1e-3).log().square().mean()
        if self.labels and ideal:
            loss = loss + self.labels * _label_mismatch(
                ideal[2], ideal[3], self.grid_of(fixed), flow
            )
        return loss

    def grid_of(self, features: Tensor) -> Grid:
        return Grid.centred(features.shape, self.voxel_size)

    def _field(self, velocity: Tensor, grid: Grid) -> Velocity:
        return Velocity(velocity, Grid(velocity.shape, grid.affine * [2, 2, 2, 1]), self.squarings)

    def _flow(self, velocity: Tensor, grid: Grid, stride: int = 1) -> Deformation:
        """Return the flow at every `stride`-th voxel of the `grid` that the network saw."""
        shape = tuple(-(-size // stride) for size in grid.shape)
        seen = Grid(shape, grid.affine * [stride, stride, stride, 1])
        points = seen.points_like(velocity)
        return Deformation(points + self._field(velocity, grid).displacement(seen), seen)

    def flows(self, moving: Tensor, fixed: Tensor, grid: Grid) -> tuple[Deformation, Deformation]:
        return self._field(self.believed(moving, fixed), grid).flows(grid)


def _label_mismatch(moving: Tensor, fixed: Tensor, grid: Grid, flow: Deformation) -> Tensor:
    """Return the mean squared difference of the deep structures' masks, slightly blurred."""
    left, right = moving.new_tensor(DEEP).view(-1, 2).T
    ours, theirs = (
        smooth(((x == left) | (x == right)).to(flow.positions), grid, 0.7 * grid.spacing[0])
        for x in (moving[..., None], fixed[..., None])
    )
    points = flow.grid.points_like(ours)
    warped = sample(ours, grid, flow.positions, outside="border")
    return (warped - sample(theirs, grid, points, nearest=True)).square().sum(-1).mean()


def network_flows(
    model: RegistrationNetwork, moving: Scan, fixed: Scan, matrix: Tensor
) -> tuple[Deformation, Deformation]:
    """Predict the flow, and its inverse, that remains after the affine pull-back `matrix`."""
    model = deepcopy(model).to(matrix).eval()
    grid = network_grid(fixed, model.voxel_size)
    points = grid.points_like(matrix)
    pair = ((moving, matrix), (fixed, torch.eye(4, dtype=matrix.dtype, device=matrix.device)))
    ours, theirs = (model.features(onto_grid(scan, grid, motion)) for scan, motion in pair)
    # What only one scan covers is hidden in both, or a slab would be stretched over a whole brain.
    for scan, motion in pair:
        unseen = ~Grid.of(scan).contains(transform_points(motion, points))
        ours[unseen], theirs[unseen] = 0, 0
    with torch.no_grad():
        return model.flows(ours, theirs, grid)
