"""The kinds of target that a study can have: how each is learnt, read out and scored.

*Values* (P, K) are a file's own numbers in P voxels. *Codes* are what a network learns of them.
`axes` (3, 3) takes the directions that the file stores to those of the network.
"""

import math
from dataclasses import dataclass
from statistics import fmean
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from dwigeom.geometry import (
    convert_harmonics,
    harmonic_rotation,
    harmonics,
    hemisphere,
    order_of,
)
from dwigeom.signal import principal_direction

Scores = dict[str, float | None]


def degrees_between(axes: Tensor, others: Tensor) -> Tensor:
    return torch.cosine_similarity(axes, others).abs().clamp_max(1).arccos().rad2deg()


def long_axis(codes: Tensor) -> Tensor:
    """Return the direction (P, 3) in which order 2 of some harmonics (P, K) is the largest."""
    probes = hemisphere(12, dtype=codes.dtype, device=codes.device)
    to_tensor = (probes[:, :, None] * probes[:, None]).flatten(1).pinverse(1e-4) @ harmonics(
        probes, 2
    )
    return principal_direction((codes[:, :6] @ to_tensor.T).unflatten(1, (3, 3)))


@dataclass(frozen=True)
class Maps:
    """Continuous maps, each learnt in units of its own spread.

    Attributes:
        names: of the network's outputs.
        scales: for each map, its least value, its quantiles 0.1, 0.5 and 0.9, and its greatest.
        convention: the program whose directions an oriented target has.
    """

    names: tuple[str, ...]
    scales: tuple[tuple[float, ...], ...]
    convention: str | None

    holds = "plain"  # the mark on a file of them
    harmonics = 0  # how many the network gives, if it gives any
    # How far a scan may lie beyond the training scans. A map depends on the protocol most.
    leeway = 1.3

    @property
    def volumes(self) -> tuple[str, ...]:
        """The names of the volumes that make sense as files of their own."""
        return self.names * (type(self) in (Maps, Masks))

    def _ranges(self, like: Tensor) -> tuple[Tensor, ...]:
        least, low, middle, high, most = like.new_tensor(self.scales).T
        spread = (high - low).maximum((most - least) * (high == low)) / 2
        return least, most, middle, spread + (spread == 0)

    def encode(self, values: Tensor, axes: Tensor) -> Tensor:
        _, _, middle, spread = self._ranges(values)
        return ((values - middle) / spread).clamp(-1e3, 1e3).half()  # a failed fit may be anything

    def decode(self, outputs: Tensor, axes: Tensor) -> Tensor:
        least, most, middle, spread = self._ranges(outputs)
        return (middle + spread * outputs).clamp(least, most)

    def loss(self, outputs: Tensor, codes: Tensor) -> Tensor:
        return functional.smooth_l1_loss(outputs, codes, beta=0.3)

    def scores(self, found: Tensor, true: Tensor) -> Scores:
        errors = (found - true).abs().mean(0)
        each = {f"error {name}": x for name, x in zip(self.names, errors.tolist(), strict=True)}
        return {"error": float((errors / self._ranges(errors)[3]).mean())} | each

    def colours(self, codes: Tensor) -> Tensor:
        """Return a colour (P, 3) from 0 to 1 for each voxel."""
        return (0.4 + codes[:, :1] / 5).expand(-1, 3)


class Masks(Maps):
    """Masks that may overlap. A code says of each whether it holds the voxel."""

    holds, leeway = "labels", 1.55

    def encode(self, values: Tensor, axes: Tensor) -> Tensor:
        return values > 0.5

    def decode(self, outputs: Tensor, axes: Tensor) -> Tensor:
        return (outputs > 0).byte()

    def _entropy(self, outputs: Tensor, codes: Tensor) -> tuple[Tensor, Tensor]:
        entropy = functional.binary_cross_entropy_with_logits(outputs, codes)
        return len(self.names) ** 0.5 * entropy, outputs.sigmoid()

    def loss(self, outputs: Tensor, codes: Tensor) -> Tensor:
        """Return the cross-entropy, and the soft Dice of the masks that the example holds."""
        entropy, found = self._entropy(outputs, codes := codes.to(outputs))
        sizes = codes.sum(0)
        dice = 2 * (found * codes).sum(0) / (found.square().sum(0) + sizes + 1)
        weights = sizes / (sizes + 5)  # a sliver says little
        return entropy + (weights * (1 - dice)).sum() / weights.sum().clamp_min(1)

    def scores(self, found: Tensor, true: Tensor) -> Scores:
        found, true = self.encode(found, found), self.encode(true, true)
        dice = 2 * (found & true).sum(0) / (found.sum(0) + true.sum(0))
        pairs = zip(self.names, dice.tolist(), strict=True)
        each = {f"dice {name}": x for name, x in pairs if math.isfinite(x) and self._counts(name)}
        return {"dice": fmean(each.values()) if each else None} | each

    def _counts(self, name: str) -> bool:
        return True

    def colours(self, codes: Tensor) -> Tensor:
        palette = codes.new_tensor(np.random.default_rng(0).uniform(0.3, 1, (len(self.names), 3)))
        shown = codes * codes.new_tensor([*map(self._counts, self.names)])
        return (shown @ palette / shown.sum(1, keepdim=True).clamp_min(1)).clamp_min(0.2)


class Classes(Masks):
    """Whole numbers, which are the `names`. The mean Dice leaves out 0, the background."""

    def encode(self, values: Tensor, axes: Tensor) -> Tensor:
        return values == values.new_tensor([*map(int, self.names)])

    def decode(self, outputs: Tensor, axes: Tensor) -> Tensor:
        numbers = outputs.new_tensor([*map(int, self.names)], dtype=torch.int32)
        return numbers[outputs.argmax(1, keepdim=True)]

    def _entropy(self, outputs: Tensor, codes: Tensor) -> tuple[Tensor, Tensor]:
        return functional.cross_entropy(outputs, codes), outputs.softmax(1)

    def _counts(self, name: str) -> bool:
        return name != "0"


class Fodfs(Maps):
    """Harmonics, in units of their usual size. `scales` has that of a voxel's whole vector."""

    holds, leeway = "fod", 1.55
    programs: ClassVar[tuple[str, ...]] = "mrtrix", "dipy"
    harmonics = property(lambda self: len(self.names))

    def _matrix(self, axes: Tensor) -> Tensor:
        """Return the orthogonal matrix that takes a row of values to one of the network's."""
        same = axes.new_ones(self.harmonics).diag()
        basis = "descoteaux07_legacy" if self.convention == "dipy" else "mrtrix"
        return convert_harmonics(same, basis, "mrtrix") @ harmonic_rotation(axes, order_of(same)).T

    @property
    def unit(self) -> float:
        return self.scales[0][3] or self.scales[0][4] or 1.0

    def encode(self, values: Tensor, axes: Tensor) -> Tensor:
        return (values @ self._matrix(axes).to(values) / self.unit).clamp(-1e3, 1e3).half()

    def decode(self, outputs: Tensor, axes: Tensor) -> Tensor:
        return outputs @ self._matrix(axes).T.to(outputs) * self.unit

    def loss(self, outputs: Tensor, codes: Tensor) -> Tensor:
        """Return the mean distance. Its square would let a few failed fits rule."""
        return ((outputs - codes).square().sum(1) + 1e-3).sqrt().mean()

    def scores(self, found: Tensor, true: Tensor) -> Scores:
        """Directions are scored in the more anisotropic half of the voxels that hold anything."""
        error, same = (found - true).norm(dim=1).mean() / self.unit, found.new_ones(3).diag()
        power = true[:, 1:].norm(dim=1)
        fibrous = power >= power[power > 0].median()
        ours, theirs = (x[fibrous] @ self._matrix(same) for x in (found, true))
        basis = harmonics(probes := hemisphere(1000, dtype=same.dtype), order_of(true))
        peaks = (
            torch.cat([(y @ basis.T).argmax(1) for y in x.split(2**14)]) for x in (ours, theirs)
        )
        return {
            "correlation": float(torch.cosine_similarity(ours[:, 1:], theirs[:, 1:]).mean()),
            "angle": float(degrees_between(*(probes[x] for x in peaks)).mean()),
            "error": float(error),
        }

    def colours(self, codes: Tensor) -> Tensor:
        power = codes[:, 1:6].norm(dim=1, keepdim=True)
        return long_axis(codes).abs() * power / power.max().clamp_min(1e-9) * 1.5


class Axes(Fodfs):
    """A vector whose sign means nothing. Its code is a lobe of order 2, as large as it is long."""

    holds, harmonics, programs = "vectors", 6, ("mrtrix", "fsl", "dipy")

    def encode(self, values: Tensor, axes: Tensor) -> Tensor:
        lobes = harmonics(functional.normalize(values @ axes.T.to(values)), 2)
        return (lobes * values.norm(dim=1, keepdim=True) / self.unit).half()

    def decode(self, outputs: Tensor, axes: Tensor) -> Tensor:
        least, *_, most = self.scales[0]
        lengths = (outputs[:, :1] * (4 * math.pi) ** 0.5 * self.unit).clamp(least, most)
        return functional.normalize(long_axis(outputs) @ axes.inverse().T.to(outputs)) * lengths

    def loss(self, outputs: Tensor, codes: Tensor) -> Tensor:
        """The lobe's shape says nothing, so only its direction and its mean count."""
        both = (torch.cat([x[:, :1], functional.normalize(x[:, 1:])], 1) for x in (outputs, codes))
        return super().loss(*both)

    def scores(self, found: Tensor, true: Tensor) -> Scores:
        return {"angle": float(degrees_between(found, true).mean())}


KINDS = {"classes": Classes, "masks": Masks, "maps": Maps, "fodfs": Fodfs, "axes": Axes}
