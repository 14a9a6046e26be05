"""What all the segmentation networks share: their input, their loss, and dense prediction."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import torch
from nibabel.affines import apply_affine
from torch import Tensor

from dwigeom.geometry import Grid
from dwigeom.io import Scan, Shell
from dwigeom.models.base import Network, check_bvals, require
from dwigeom.models.grids import network_grid, onto_grid
from dwigeom.nn import WatsonSampling, focal_loss
from dwigeom.signal import smooth
from dwigeom.signal.attenuation import nearest_shells, shell_attenuation
from dwigeom.signal.mask import masked

TISSUES = ("CSF", "subcortical", "white", "grey")
_TILE = 2**23  # numbers in the widest layer of one tile
_SMALLEST_TILE = 16  # voxels to a side; below it the overlap would be most of the work

# One channel's values (voxels, N), and the matrix (N, points) that takes them to its samples.
_Channel = tuple[Tensor, Tensor]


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


def _with_background(values: Tensor) -> Tensor:
    """Put a row of zeros before the brain's rows (voxels, N)."""
    return torch.nn.functional.pad(values, (0, 0, 1, 0))


def _brightness_and_depth(scan: Scan, index: tuple[Tensor, ...], like: Tensor) -> list[Tensor]:
    """Return the b = 0 image without its bias field, and the depth in the brain, at `index`."""
    brain = np.array(scan.mask)
    grid, inside = Grid(brain.shape, scan.affine), like.new_tensor(brain)
    typical = max(np.median(scan.b0[brain]), 1e-30)
    log_b0 = like.new_tensor(scan.b0 / typical).clamp_min(0.05).log()
    # The bias field is smooth, so a wide mean over the brain alone estimates it.
    bias = smooth(inside * log_b0, grid, 20.0)[index] / smooth(inside, grid, 20.0)[index]
    # The deeper a voxel lies, the less of its surroundings is background.
    background = 1.001 - smooth(inside, grid, 12.0)[index]
    depth = background.log() / -3 + 0.5
    return [_scores(log_b0[index] - bias), depth]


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
        count = len(classes)
        distinct = len(set(classes)) == count
        require(distinct and 2 <= count <= 255, "be 2 to 255 different names", classes=classes)
        if alpha is not None:
            wrong = len(alpha) != count or min(alpha) <= 0
            require(not wrong, f"be {count} positive weights", alpha=alpha)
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
        index = torch.as_tensor(np.argwhere(brain), device=like.device).unbind(1)
        channels = []
        for shell, b in zip(self.shells(scan), self.bvals, strict=True):
            attenuation = shell_attenuation(scan, brain, shell, b, like)
            channels += self._shell_channels(
                attenuation, like.new_tensor(scan.bvecs[shell.volumes]), b
            )
        if self.standardise:
            channels += map(self._isotropic_channel, _brightness_and_depth(scan, index, like))

        numbers = torch.arange(1, len(index[0]) + 1, device=like.device)
        rows = numbers.new_zeros(brain.shape).index_put_(index, numbers)
        values, matrices = zip(*channels, strict=True)
        matrix = torch.block_diag(*matrices).unflatten(1, (len(channels), -1))
        return Samples(rows, torch.cat(values, 1), matrix)

    def _shell_channels(self, attenuation: Tensor, directions: Tensor, b: float) -> list[_Channel]:
        """Return the one or two channels of a shell's `attenuation` (voxels, N)."""
        watson = self.sampling(directions.new_ones(len(directions)).diag(), directions)
        if not self.standardise:
            in_tissue = np.exp(-8e-4 * b)  # so that the values are about zero, and one in size
            return [((_with_background(attenuation) - in_tissue) / 0.1, watson)]
        mean = attenuation.mean(1, keepdim=True)
        pattern = attenuation - mean
        # The mean square of `pattern @ watson`, which is too large to make.
        power = (watson * (pattern.T @ pattern @ watson)).sum(0).mean() / len(pattern)
        anisotropy = pattern / power.sqrt().clamp_min(1e-3)
        return [
            (_with_background(anisotropy), watson),
            self._isotropic_channel(_scores(mean)[:, 0]),
        ]

    def _isotropic_channel(self, values: Tensor) -> _Channel:
        """Return a channel that repeats each voxel's one number at all the points."""
        return _with_background(values[:, None]), values.new_ones(1, len(self.sampling.points))

    def loss(self, samples: Tensor, labels: Tensor) -> Tensor:
        """Return the focal loss for labels (B, x, y, z), of which those that are 0 do not count."""
        return focal_loss(self(samples), labels, self.gamma, self.alpha)

    @torch.no_grad()
    def predict(self, samples: Samples, wanted: Tensor) -> Tensor:
        """Return the probabilities (X, Y, Z, classes) where `wanted` is true, and zero elsewhere.

        The volume is done in overlapping tiles, so memory does not grow with it.
        """
        out = samples.values.new_zeros(*wanted.shape, len(self.classes))
        pieces = self._by_tile if self.reach else self._by_voxel
        for voxels, logits in pieces(samples, wanted):
            out[voxels.unbind(1)] = logits.softmax(-1)
        return out

    def _by_voxel(self, samples: Samples, wanted: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield batches of wanted voxels (n, 3) and their logits, where no neighbour counts."""
        for voxels in wanted.nonzero().split(max(_TILE // self.width, 1)):
            yield voxels, self(samples.windows(voxels, (1, 1, 1))).flatten(1)

    def _by_tile(self, samples: Samples, wanted: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the wanted voxels (n, 3) of each tile, and their logits."""
        side = max(round((_TILE / self.width) ** (1 / 3)), _SMALLEST_TILE)
        for start in product(*(range(0, size, side) for size in wanted.shape)):
            tile = wanted[tuple(slice(n, n + side) for n in start)]
            voxels = tile.nonzero()
            if len(voxels) == 0:
                continue
            voxels = voxels + voxels.new_tensor(start)
            # The window is the box around those voxels, and `reach` more on every side.
            low, high = voxels.amin(0), voxels.amax(0)
            shape = (high - low + 1 + 2 * self.reach).tolist()
            logits = self(samples.windows((low - self.reach)[None], shape))[0]
            yield voxels, logits[(voxels - low).unbind(1)]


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
