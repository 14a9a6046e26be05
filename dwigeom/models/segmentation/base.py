"""What all the segmentation networks share: their input, their loss, and dense prediction."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import torch
from nibabel.affines import apply_affine
from torch import Tensor

from dwigeom.geometry import Grid
from dwigeom.io import InputError, Scan, Shell
from dwigeom.models.base import Network, check_bvals
from dwigeom.models.grids import network_grid, onto_grid
from dwigeom.nn import WatsonSampling, focal_loss
from dwigeom.signal import smooth
from dwigeom.signal.attenuation import nearest_shells, shell_attenuation
from dwigeom.signal.mask import masked

TISSUES = ("CSF", "subcortical", "white", "grey")
_TILE = 2**23  # numbers in the widest layer of one tile
_SMALLEST_TILE = 16  # voxels to a side; below it the overlap would be most of the work


@dataclass(frozen=True, eq=False)
class Samples:
    """A network's input, made on demand: `samples[index]` is (..., channels, points).

    Held whole it would take gigabytes, so only the brain's own measurements are kept.
    """

    rows: Tensor  # (X, Y, Z): each voxel's row of `values`; row 0 is the background
    values: Tensor  # (voxels, N)
    matrix: Tensor  # (N, channels, points)

    def __getitem__(self, index: Any) -> Tensor:
        return torch.tensordot(self.values[self.rows[index]], self.matrix, 1)

    def windows(self, corners: Tensor, shape: Sequence[int]) -> Tensor:
        """Return boxes (B, *shape, channels, points) from `corners` (B, 3), background beyond."""
        return torch.tensordot(self.values[boxes(self.rows, corners, shape)], self.matrix, 1)


def boxes(volume: Tensor, corners: Tensor, shape: Sequence[int]) -> Tensor:
    """Cut boxes (B, *shape) out of a `volume`, with zeros beyond it."""
    index, inside = [], volume.new_ones(len(corners), 1, 1, 1, dtype=torch.bool)
    for axis, (size, limit) in enumerate(zip(shape, volume.shape, strict=True)):
        places = corners[:, axis, None] + torch.arange(size, device=volume.device)
        places = places.view(len(corners), *(size if n == axis else 1 for n in range(3)))
        index.append(places.clamp(0, limit - 1))
        inside = inside & (places == index[-1])
    return volume[tuple(index)] * inside


def _scores(values: Tensor) -> Tensor:
    """Return robust z-scores, with the far tail, which is CSF, drawn in."""
    ordered = values.flatten().sort().values
    low, middle, high = (ordered[len(ordered) * quarter // 4] for quarter in (1, 2, 3))
    return ((values - middle) / (high - low).clamp_min(1e-3)).asinh()


class SegmentationNetwork(Network):
    """A network that gives each voxel a class, from a window of 2·`reach` + 1 voxels around it.

    Calling it maps samples (B, X, Y, Z, channels, points) to logits (B, x, y, z, classes), which
    are `reach` voxels short of each face. All models take these options besides their own.

    Args:
        classes: their names, for the labels 1, 2, …
        voxel_size: of the grid that the network sees, in mm.
        bvals: the shells that it sees, one channel each. Each is made from a scan's nearest one.
        kappa: of the Watson kernel that reads them.
        standardise: scale each shell's mean and anisotropy to the scan's own spread, as two
            channels, and add two more: the b = 0 image, and the depth in the brain.
        gamma: of the focal loss.
        alpha: its weight for each class; by default they are equal.
    """

    reach = 0
    width: int  # the most numbers that a layer holds for one voxel
    sampling: WatsonSampling

    def __init__(
        self,
        classes: Sequence[str] = TISSUES,
        voxel_size: float = 2.5,
        bvals: Sequence[float] = (1000.0,),
        kappa: float = 10.0,
        standardise: bool = False,
        gamma: float = 2.0,
        alpha: Sequence[float] | None = None,
    ) -> None:
        if not 2 <= len(classes) == len(set(classes)) <= 255:
            raise InputError(f"classes must be 2 to 255 different names, not {classes}")
        if alpha is not None and (len(alpha) != len(classes) or min(alpha) <= 0):
            raise InputError(f"alpha must be {len(classes)} positive weights, not {alpha}")
        check_bvals(bvals)
        super().__init__(voxel_size, kappa=kappa, gamma=gamma)
        self.classes, self.bvals, self.standardise = tuple(classes), tuple(bvals), standardise
        self.kappa, self.gamma, self.alpha = kappa, gamma, alpha
        self.channels = 2 * len(bvals) + 2 if standardise else len(bvals)

    @abstractmethod
    def forward(self, samples: Tensor) -> Tensor: ...

    def shells(self, scan: Scan) -> list[Shell]:
        """Return the shells of a scan that `features` uses."""
        return nearest_shells(scan, self.bvals)

    def features(self, scan: Scan) -> Samples:
        """Return the input for a masked scan on cubic voxels along the world axes."""
        like, brain = next(self.parameters()), np.array(scan.mask)
        ones, pad = like.new_ones(1, len(self.sampling.points)), torch.nn.functional.pad
        parts = []  # each channel's values, and the matrix that takes them to its samples
        for shell, b in zip(self.shells(scan), self.bvals, strict=True):
            decay = shell_attenuation(scan, brain, shell, b, like)
            table = like.new_tensor(scan.bvecs[shell.volumes])
            watson = self.sampling(like.new_ones(len(table)).diag(), table)
            if not self.standardise:  # about zero in tissue, and about one in size
                parts.append(((pad(decay, (0, 0, 1, 0)) - np.exp(-8e-4 * b)) / 0.1, watson))
                continue
            mean = decay.mean(1, keepdim=True)
            pattern = decay - mean
            power = (watson * (pattern.T @ pattern @ watson)).sum(0).mean() / len(pattern)
            parts += [(pattern / power.sqrt().clamp_min(1e-3), watson), (_scores(mean), ones)]
        index = torch.as_tensor(np.argwhere(brain), device=like.device).unbind(1)
        if self.standardise:
            grid, inside = Grid(brain.shape, scan.affine), like.new_tensor(brain)
            b0 = (
                like.new_tensor(scan.b0 / max(np.median(scan.b0[brain]), 1e-30))
                .clamp_min(0.05)
                .log()
            )
            bias = smooth(inside * b0, grid, 20.0)[index] / smooth(inside, grid, 20.0)[index]
            depth = (1.001 - smooth(inside, grid, 12.0)[index]).log() / -3
            parts += [(_scores(b0[index] - bias)[:, None], ones), (depth[:, None] + 0.5, ones)]
            parts = [(pad(values, (0, 0, 1, 0)), matrix) for values, matrix in parts]
        numbers = torch.arange(1, len(index[0]) + 1, device=like.device)
        return Samples(
            numbers.new_zeros(brain.shape).index_put_(index, numbers),
            torch.cat([values for values, _ in parts], 1),
            torch.block_diag(*(matrix for _, matrix in parts)).unflatten(1, (len(parts), -1)),
        )

    def loss(self, samples: Tensor, labels: Tensor) -> Tensor:
        """Return the focal loss for labels (B, x, y, z), of which those that are 0 do not count."""
        return focal_loss(self(samples), labels, self.gamma, self.alpha)

    @torch.no_grad()
    def predict(self, samples: Samples, wanted: Tensor) -> Tensor:
        """Return the probabilities (X, Y, Z, classes) where `wanted` is true, and zero elsewhere.

        The volume is done in overlapping tiles, so memory does not grow with it.
        """
        out = samples.values.new_zeros(*wanted.shape, len(self.classes))
        if self.reach == 0:
            for corners in wanted.nonzero().split(max(_TILE // self.width, 1)):
                logits = self(samples.windows(corners, (1, 1, 1)))
                out[corners.unbind(1)] = logits.flatten(1).softmax(-1)
            return out
        side = max(round((_TILE / self.width) ** (1 / 3)), _SMALLEST_TILE)
        for start in product(*(range(0, size, side) for size in wanted.shape)):
            found = wanted[tuple(slice(n, n + side) for n in start)].nonzero()
            if len(found):
                low = found.amin(0)
                shape = (found.amax(0) - low + 1 + 2 * self.reach).tolist()
                origin = found.new_tensor(start)
                logits = self(samples.windows((origin + low - self.reach)[None], shape))[0]
                out[(origin + found).unbind(1)] = logits[(found - low).unbind(1)].softmax(-1)
        return out


def describe(model: SegmentationNetwork, scan: Scan) -> dict[str, list[float]]:
    """Return the facts of a masked scan that decide whether it is like the training scans."""
    shells, brain = model.shells(scan), np.argwhere(masked(scan)[1]) * scan.voxel_size
    return {
        "b-value": [shell.b for shell in shells],
        "number of directions": [len(shell.volumes) for shell in shells],
        "voxel size in mm": scan.voxel_size.tolist(),
        "extent of the brain in mm": (np.ptp(brain, axis=0) + scan.voxel_size).tolist(),
    }


def network_scan(model: SegmentationNetwork, scan: Scan, device: torch.device) -> Scan:
    """Resample the shells that a network uses, of a masked scan, to the grid that it sees."""
    used = [np.flatnonzero(scan.bvals == 0), *(shell.volumes for shell in model.shells(scan))]
    if len(kept := np.unique(np.concatenate(used))) < len(scan.bvals):
        scan = replace(
            scan, data=scan.data[..., kept], bvals=scan.bvals[kept], bvecs=scan.bvecs[kept]
        )
    grid = network_grid(scan, model.voxel_size)
    # Share a voxel with the scan, so that one which is on such a grid already is not blurred.
    anchor = apply_affine(scan.affine, np.argwhere(masked(scan)[1]).mean(0).round())
    offset = (anchor - grid.affine[:3, 3]) / model.voxel_size
    grid.affine[:3, 3] += model.voxel_size * (offset - offset.round())
    return onto_grid(scan, grid, torch.eye(4, dtype=torch.float32, device=device), reorient=False)
