"""Validation as Cortés et al. do it: by tracts' orientation maps, carried by the whole flow."""

from functools import cache

import torch
from torch import Tensor

from dwigeom.geometry import Grid, polar_rotation, sample, transform_points
from dwigeom.io import InputError
from dwigeom.training.pairs import Pairs
from dwigeom.warp.lifted import carry_of, tract_alignment


class Misalignment:
    """One less the `alignment` of a validation subject's tracts with the reference's."""

    def __init__(self, pairs: Pairs) -> None:
        self.pairs, self.cohort, self.maps = pairs, pairs.cohort, cache(self._maps)
        reference = pairs.prepared[self.cohort.reference]
        self.grid = Grid.of(reference)

    def _maps(self, name: str) -> dict[str, Tensor]:
        """Return a subject's maps, affinely aligned on the network's grid, as sparse tensors."""
        subject, matrix = self.cohort[name], self.pairs.prepared.read(name, "matrix")[0]
        own, pull = Grid.of(subject.scan), torch.tensor(matrix).float()
        points = transform_points(pull, self.grid.points(dtype=pull.dtype))
        turn, maps = polar_rotation(pull[:3, :3], steps=20), {}
        for tract, vectors in subject.orientations.items():
            aligned = sample(pull.new_tensor(vectors), own, points, nearest=True) @ turn
            maps[tract] = aligned.to_sparse(3)
        return maps

    def __call__(self, index: int, example: list[Tensor]) -> Tensor:
        name, (moving, fixed) = self.cohort.validation[index], example[:2]
        ours, theirs = self.maps(name), self.maps(self.cohort.reference)
        if not (tracts := [tract for tract in theirs if tract in ours]):
            raise InputError(
                f"{name}: has none of the reference's orientation maps; run TractSeg on it, "
                'or set training.choose_by to "loss"'
            )
        maps = ((ours[t].to(fixed).to_dense(), theirs[t].to(fixed).to_dense()) for t in tracts)
        carry = carry_of(self.pairs.model.flows(moving, fixed, self.grid)[0])
        return 1 - tract_alignment(maps, self.grid, self.grid, carry)[0]
