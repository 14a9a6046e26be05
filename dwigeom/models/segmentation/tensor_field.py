"""The tensor-field network in p and q of Müller et al."""

from itertools import pairwise, product
from typing import Any, Literal

import torch
from torch import Tensor, nn

from dwigeom.models.base import Widths, require
from dwigeom.models.segmentation.base import SegmentationNetwork
from dwigeom.nn import PConv, PQConv, QAverage, TensorGate, WatsonSampling


def cube_points(count: int) -> Tensor:
    """Return unit vectors to a cube's 6 faces, then its 8 corners, then its 12 edges."""
    points = sorted(product((1, 0, -1), repeat=3), key=lambda p: (2, 0, 1, 3).index(p.count(0)))
    return nn.functional.normalize(torch.tensor(points[:count], dtype=torch.float64, device="cpu"))


class TensorField(SegmentationNetwork):
    """One layer in p and q, a mean over q, and then layers in p alone. All but the last are gated.

    The first layer is the paper's equation, and the default sizes are those of its best network.
    It reads a scan at its own directions, and is invariant to the cube's rotations of the head.

    Args:
        scalars: how many each gated layer gives.
        vectors: likewise.
        size: voxels to a side of every kernel.
        points: where the first layer's result is sampled on each shell, besides q = 0: towards the
            cube's 6 faces, 14 with its corners, or 26 with its edges too.
    """

    def __init__(
        self,
        scalars: Widths = (7, 20, 10, 5),
        vectors: Widths = (4, 5, 3, 2),
        size: Literal[3, 5, 7] = 5,
        points: Literal[6, 14, 26] = 6,
        **common: Any,
    ) -> None:
        require(len(vectors) == len(scalars), "be as many as the scalars", vectors=vectors)
        super().__init__(**common)
        require(len(set(self.bvals)) == len(self.bvals), "differ from each other", bvals=self.bvals)
        # The Watson kernel only measures a scan's anisotropy, for `standardise`.
        self.sampling = WatsonSampling(cube_points(26), self.kappa)
        self.radii = (0.0, *((b / max(self.bvals)) ** 0.5 for b in self.bvals))
        self.points, self.margin = points, (len(scalars) + 1) * (size // 2)
        self.width = 9 * len(self.radii) * (1 + points * len(self.bvals))

        types = list(zip(scalars, vectors, strict=True))
        self.gate = TensorGate(types[0])
        self.first = PQConv((1,), self.gate.in_types, self.radii, size)
        self.average, self.body = QAverage(types[0], self.radii), nn.Sequential()
        types[0] = (scalars[0] + self.standardise, vectors[0])  # the depth in the brain joins here
        for before, after in pairwise(types):
            gate = TensorGate(after)
            self.body.extend([PConv(before, gate.in_types, size), gate])
        self.body.append(PConv(types[-1], (len(self.classes) - 1,), size))

    def _q_out(self, like: Tensor) -> Tensor:
        shells = (radius * cube_points(self.points).to(like) for radius in self.radii[1:])
        return torch.cat([like.new_zeros(1, 3), *shells])

    def reading(self, tables: list[Tensor]) -> Tensor:
        """Return the first layer's moments over q as the channels, at each of its output points.

        They have no learnt weight, and are all that the network needs of a gradient table.
        """
        q_out = self._q_out(tables[0])
        blocks = []  # for the columns of `Samples.values`, in their order
        for table, radius in zip(tables, self.radii[1:], strict=True):
            # The signal at q is also that at −q.
            both_signs = self.first.moment_matrix(radius * torch.cat([table, -table]), q_out)
            blocks.append(moments := both_signs.unflatten(0, (2, -1)).sum(0))
            if self.standardise:  # the shell's mean is the same at all its directions
                blocks.append(moments.sum(0, keepdim=True))
        if not self.standardise:
            return torch.cat(blocks).mT
        # The b = 0 image lies at q = 0. The depth has no q, and passes as one more channel.
        blocks.append(self.first.moment_matrix(q_out[:1], q_out))
        matrix = nn.functional.pad(torch.cat(blocks).mT, (0, 0, 0, 1, 0, 1))
        matrix[-1, -1] = 1
        return matrix

    def forward(self, samples: Tensor) -> Tensor:
        moments = samples[..., :-1, :] if self.standardise else samples
        shells = moments.mT.split([1, *[self.points] * len(self.bvals)], -2)
        radii = samples.new_tensor(self.radii)
        parts = list(map(self.first.from_moments, shells, radii))
        x = self.average(self.gate(torch.cat(parts, -2)), self._q_out(samples))
        if self.standardise:
            rim = self.first.kernel_size // 2
            depth = samples[:, rim:-rim, rim:-rim, rim:-rim, -1, :1]
            x = torch.cat([depth, x], -1)
        # With two classes, a softmax against zero is the paper's sigmoid.
        return nn.functional.pad(self.body(x), (1, 0))
