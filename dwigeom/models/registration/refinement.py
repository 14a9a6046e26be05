"""Iterative refinement of any registration network. None of the papers has it."""

from typing import Annotated, Any

import torch
from annotated_types import Interval
from torch import Tensor, nn

from dwigeom.geometry import Grid
from dwigeom.io.settings import NonNegative
from dwigeom.models.registration.base import Flows, RegistrationNetwork
from dwigeom.nn.layer import Layer
from dwigeom.signal import smooth

_TRAINED = 4  # the most iterations in a training step: later ones see much the same, and cost more


@RegistrationNetwork.register
class Refinement(Layer):
    """Run a network again on the moving scan as the flow so far has warped it, and add up.

    With v₀ = 0, each iteration gives vₖ = G ∗ (vₖ₋₁ + network(moving ∘ exp vₖ₋₁, fixed)). All else
    is the network's own: calling this runs it once, and its attributes are read and set here too.

    Args:
        network: a `RegistrationNetwork`.
        iterations: how many. A training step takes one to four, at random.
        symmetric: once trained, run with the scans exchanged too, and take half the difference.
        sigma: of the Gaussian G in mm, once trained. No iteration sees the velocity of those
            before it, so none can undo their roughness.
        shrinkage: in mm. `flows` halves a velocity of this size over the brain, and fades a
            smaller one, since most of that is the network's error.
    """

    network: Any
    loss: Any = RegistrationNetwork.loss  # of the refined velocity

    def __init__(
        self,
        network: Any,
        iterations: Annotated[int, Interval(ge=1, le=16)] = 1,
        symmetric: bool = False,
        sigma: NonNegative = 0.0,
        shrinkage: NonNegative = 0.0,
    ) -> None:
        super().__init__()
        self.iterations, self.symmetric = iterations, symmetric
        self.sigma, self.shrinkage = sigma, shrinkage
        self.network = network

    def __getattr__(self, name: str) -> Any:
        network = super().__getattr__("network")
        return network if name == "network" else getattr(network, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name[0] != "_" and name not in vars(self) and hasattr(self, "network"):
            getattr(self.network, name)  # so that a misspelt option is refused, and not ignored
            return setattr(self.network, name, value)
        super().__setattr__(name, value)

    def forward(self, *features: Tensor, **options: Any) -> Tensor:
        """Run the network once, with its own arguments."""
        return self.network(*features, **options)

    def velocity(self, moving: Tensor, fixed: Tensor, iterations: int | None = None) -> Tensor:
        """Add up the iterations' velocities. Only the last one has a gradient.

        Args:
            moving: features (X, Y, Z, ...).
            fixed: likewise.
            iterations: how many, in place of the usual number.

        Returns:
            The velocity (x, y, z, ...).
        """
        if self.training and not iterations and self.iterations > 1:
            iterations = 1 + int(torch.randint(min(self.iterations, _TRAINED), (), device="cpu"))
        iterations = iterations or self.iterations
        before: Any = 0
        if iterations > 1:
            with torch.no_grad():
                before = self.velocity(moving, fixed, iterations - 1)
                moving = self.warped(moving, before)
        step = self.network.velocity(moving, fixed)
        if self.symmetric and not self.training:
            step = (step - self.network.velocity(fixed, moving)) / 2
        if self.sigma and not self.training:
            return smooth(before + step, Grid.centred(step.shape, 2 * self.voxel_size), self.sigma)
        return before + step

    def flows(self, moving: Tensor, fixed: Tensor, grid: Grid) -> Flows:
        """Register one pair, by the shrunk `velocity`.

        Args:
            moving: features (X, Y, Z, ...).
            fixed: likewise.
            grid: the one that they lie on.

        Returns:
            The pull-back from `fixed` into `moving` on that grid, and its inverse.
        """
        velocity = self.velocity(moving, fixed)
        if self.shrinkage:
            shape: Any = velocity.shape[:3]
            brain = fixed.reshape(1, *fixed.shape[:3], -1).any(-1).to(velocity)
            brain = nn.functional.adaptive_avg_pool3d(brain, shape)[0]
            squares = velocity[..., :3].square().sum(-1).reshape(*shape, -1).mean(-1)
            fourth = ((brain * squares).sum() / brain.sum().clamp_min(1)).square()
            velocity = velocity * fourth / (fourth + self.shrinkage**4)
        return self._flows_of(velocity, grid)
