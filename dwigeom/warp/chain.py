"""Several deformations in a row, followed point by point so that nothing is resampled twice."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from dwigeom.geometry import Grid, full_precision, sample
from dwigeom.warp.deformation import Deformation

_CLOSE, _LOST = 0.01, 0.1  # misses in mm: of a point that is found, and of one that is given up


@dataclass(frozen=True, eq=False)
class Chain:
    """Pull-backs in the order in which an image goes through them, and the grid that it ends on."""

    fields: Sequence[Deformation]
    grid: Grid

    def route(self, first: int, count: int) -> list[Tensor]:
        """Follow `count` planes of the grid back: the points that each field gives and takes.

        The first entry lies in the image, and the last on the grid. A point that leaves a field
        is NaN from there on.
        """
        last, (width, height, depth) = self.fields[-1], self.grid.shape
        affine = self.grid.affine.copy()
        affine[:, 3] += first * affine[:, 2]
        slab = Grid((width, height, min(count, depth - first)), affine)
        route = [slab.points_like(last.positions)]
        for field in reversed(self.fields):
            if field is last and self.grid is last.grid:
                route.append(field.positions[:, :, first : first + count])
            else:
                inside = field.grid.contains(route[-1])[..., None]
                route.append(field(route[-1]).where(inside, torch.nan))
        return route[::-1]

    @cached_property
    def _jacobians(self) -> list[Tensor]:
        """Beside a voxel that maps nowhere, a field's mean slope stands in for its own."""
        # Unless it is contiguous, `sample` copies all of a Jacobian for each slab.
        jacobians = (field.jacobian().contiguous() for field in self.fields)
        return [x.where(x.isfinite(), x.nanmean((0, 1, 2))) for x in jacobians]

    @full_precision
    def jacobian(self, route: list[Tensor]) -> Tensor:
        """Return the Jacobian (..., 3, 3) of the whole chain along a route, by the chain rule."""
        links = zip(self._jacobians, self.fields, route[1:], strict=True)
        factors = (sample(x, field.grid, points, outside="border") for x, field, points in links)
        return reduce(torch.matmul, factors)

    def push(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return where `points` (P, 3) of the image end, and which of them no field holds."""
        lost = torch.zeros_like(points[:, 0], dtype=torch.bool)
        for field in self.fields:
            found = field.preimage(points, steps=4)
            if (hard := ~((field(found) - points).norm(dim=1) < _CLOSE)).any():
                found[hard] = field.preimage(points[hard], steps=30)
                lost[hard] |= ~((field(found[hard]) - points[hard]).norm(dim=1) < _LOST)
            points, lost = found, lost | ~field.grid.contains(found)
        return points, lost
