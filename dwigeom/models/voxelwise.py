"""Networks that answer for each voxel from a window around it: their input, and their tiles."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from nibabel.affines import apply_affine
from torch import Tensor, nn

from dwigeom.geometry import Grid
from dwigeom.io import InputError, Scan, Shell
from dwigeom.models.base import Network, is_ours
from dwigeom.models.grids import network_grid, onto_grid
from dwigeom.signal import smooth
from dwigeom.signal.attenuation import nearest_shells, shell_attenuation

_TILE = 2**23  # numbers in the widest layer of one tile
_SMALLEST_TILE = 16  # voxels to a side; below it the overlap would be most of the work


@dataclass(frozen=True, eq=False)
class Samples:
    """A network's input, made on demand: `samples[index]` is (..., channels, points).

    Held whole it would take gigabytes, so only the brain's own measurements are kept.

    Attributes:
        index: (X, Y, Z), each voxel's place in `values`. Place 0 is the background's.
        values: (voxels + 1, N).
        matrix: (N, channels, points), from a voxel's values to its samples.
    """

    index: Tensor
    values: Tensor
    matrix: Tensor

    def __getitem__(self, index: Any) -> Tensor:
        return torch.tensordot(self.values[self.index[index]], self.matrix, 1)

    def windows(self, corners: Tensor, shape: Sequence[int]) -> Tensor:
        """Return boxes (B, *shape, channels, points) from `corners` (B, 3), background beyond."""
        return torch.tensordot(self.values[boxes(self.index, corners, shape)], self.matrix, 1)


def boxes(volume: Tensor, corners: Tensor, shape: Sequence[int]) -> Tensor:
    """Cut boxes (B, *shape, ...) out of a `volume` (X, Y, Z, ...), with zeros beyond it."""
    steps = torch.meshgrid([torch.arange(n, device=volume.device) for n in shape], indexing="ij")
    places = corners.T[..., None, None, None] + torch.stack(steps)[:, None]
    index = tuple(x.clamp(0, size - 1) for x, size in zip(places, volume.shape, strict=False))
    found = volume[index]
    found[(torch.stack(index) != places).any(0)] = 0
    return found


def _scores(values: Tensor) -> Tensor:
    """Return robust z-scores, with the far tail, which is CSF, drawn in."""
    ordered = values.flatten().sort().values
    low, middle, high = (ordered[len(ordered) * quarter // 4] for quarter in (1, 2, 3))
    return ((values - middle) / (high - low).clamp_min(1e-3)).asinh()


def _brightness_and_depth(scan: Scan, like: Tensor) -> list[Tensor]:
    """Return the b = 0 image without its bias field, and the depth, at the brain's voxels."""
    grid, inside = Grid.of(scan), like.new_tensor(scan.brain)
    index = torch.as_tensor(np.argwhere(scan.brain), device=like.device).unbind(1)
    typical = max(np.median(scan.b0[scan.brain]), 1e-30)
    log_b0 = like.new_tensor(scan.b0 / typical).clamp_min(0.05).log()
    # The bias field is smooth, so a wide mean over the brain alone estimates it.
    bias = smooth(inside * log_b0, grid, 20.0) / smooth(inside, grid, 20.0)
    # The deeper a voxel lies, the less of its surroundings is background.
    background = 1.001 - smooth(inside, grid, 12.0)[index]
    return [_scores((log_b0 - bias)[index]), background.log() / -3 + 0.5]


def samples_in(mask: np.ndarray, values: Tensor, matrix: Tensor) -> Samples:
    """Lay `values` (voxels, N) in a mask's voxels, with a background of zeros."""
    index = torch.as_tensor(mask * mask.cumsum().reshape(mask.shape), device=values.device)
    return Samples(index, nn.functional.pad(values, (0, 0, 1, 0)), matrix)


class VoxelwiseNetwork(Network):
    """A network that answers for each voxel from a window of 2·`margin` + 1 voxels around it.

    Calling it maps samples (B, X, Y, Z, channels, points) to (B, x, y, z, outputs), which is
    `margin` voxels short of each face. By default that is `head(body(samples))`.
    """

    body: nn.Module
    head: nn.Module
    sampling: Any  # a function from a signal (..., N) and its directions to (..., points)
    out_channels: int
    margin = 0
    width = 512  # the most numbers that a layer gives for one voxel, which sets the tiles' size

    def __init__(self, voxel_size: float, bvals: Sequence[float], standardise: bool) -> None:
        super().__init__(voxel_size)
        self.bvals, self.standardise = tuple(bvals), standardise
        self.channels = 2 * len(bvals) + 2 if standardise else len(bvals)

    def forward(self, samples: Tensor) -> Tensor:
        """Run the layers.

        Args:
            samples: (B, X, Y, Z, channels, points).

        Returns:
            Outputs (B, x, y, z, outputs), with 2·`margin` fewer voxels along each axis.
        """
        return self.head(self.body(samples))

    def adopt(self, module: nn.Module) -> None:
        size = getattr(module, "receptive_field", None)
        if not isinstance(size, int) or size % 2 == 0:
            raise InputError(
                f"{type(module).__name__} must have a receptive_field, the odd number of voxels to "
                f"a side that one answer depends on, not {size}"
            )
        self.requires_grad_(False)  # any layer that is left only makes the input
        self.head, self.body, self.margin = nn.Identity(), module, size // 2
        self.forward = self._by_adopted  # type: ignore[method-assign]

    def _by_adopted(self, samples: Tensor) -> Tensor:
        outputs, margin = self.body(samples), self.margin
        if margin and outputs.shape[:4] == samples.shape[:4]:  # its convolutions are padded
            outputs = outputs[:, margin:-margin, margin:-margin, margin:-margin]
        wanted = len(samples), *(n - 2 * margin for n in samples.shape[1:4]), self.out_channels
        if outputs.shape != wanted:
            raise InputError(
                f"for samples {tuple(samples.shape)}, {self.name} must give {wanted}, "
                f"not {tuple(outputs.shape)}; check its outputs and its receptive_field"
            )
        return outputs

    def shells(self, scan: Scan) -> list[Shell]:
        """Choose the shells that `features` uses.

        Args:
            scan: any scan.

        Returns:
            Its nearest shell to each of the network's b-values.
        """
        return nearest_shells(scan, self.bvals)

    def grid(self, scan: Scan) -> Grid:
        """Choose the voxels that the network sees.

        Args:
            scan: a masked scan.

        Returns:
            Cubic voxels along the world axes. One lies on a voxel of the scan, so that a scan
            which is on such a grid already is not blurred.
        """
        grid = network_grid(scan, self.voxel_size)
        anchor = apply_affine(scan.affine, np.argwhere(scan.brain).mean(0).round())
        offset = (anchor - grid.affine[:3, 3]) / self.voxel_size
        grid.affine[:3, 3] += self.voxel_size * (offset - offset.round())
        return grid

    def resampled(self, scan: Scan, grid: Grid) -> Scan:
        """Make the scan that `features` takes.

        Args:
            scan: a masked scan.
            grid: cubic voxels along the world axes, such as those of `grid`.

        Returns:
            Its b = 0 volumes and its `shells`, on that grid.
        """
        used = [scan.b0_volumes, *(shell.volumes for shell in self.shells(scan))]
        if len(kept := np.unique(np.concatenate(used))) < len(scan.bvals):
            scan = scan.only(kept)
        identity = torch.eye(4, dtype=torch.float32, device=self.like.device)
        return onto_grid(scan, grid, identity, reorient=False)

    def tables(self, scan: Scan) -> list[Tensor]:
        """Read the gradient table.

        Args:
            scan: any scan.

        Returns:
            The directions (N, 3) of each of its `shells`.
        """
        return [self.like.new_tensor(scan.bvecs[shell.volumes]) for shell in self.shells(scan)]

    def features(self, scan: Scan) -> Samples:
        """Make the network's input.

        Args:
            scan: a masked scan on cubic voxels along the world axes.

        Returns:
            Samples, of which `[index]` is a tensor (..., channels, points).
        """
        tables, columns, in_tissue = self.tables(scan), [], []
        for shell, b, table in zip(self.shells(scan), self.bvals, tables, strict=True):
            attenuation = shell_attenuation(scan, scan.brain, shell, b, self.like)
            columns += self._standardised(attenuation, table) if self.standardise else [attenuation]
            in_tissue += [np.exp(-8e-4 * b)] * len(table)
        if self.standardise:
            columns += _brightness_and_depth(scan, self.like)
        samples = samples_in(scan.brain, torch.column_stack(columns), self.reading(tables))
        if not self.standardise:  # so that tissue is about zero, and one in size
            samples.values.sub_(self.like.new_tensor(in_tissue)).div_(0.1)
        return samples

    def reading(self, tables: list[Tensor]) -> Tensor:
        """Make `Samples.matrix`, which alone knows the directions, and so turns with them.

        Args:
            tables: the directions (N, 3) of each shell.

        Returns:
            The map (values, channels, points) from a voxel's values to its samples.
        """
        blocks = []
        for table in tables:
            blocks.append(self._sampling_matrix(table))
            everywhere = torch.ones_like(blocks[-1][:1])  # repeats one number at all the points
            blocks += [everywhere] * self.standardise
        blocks += [everywhere] * 2 * self.standardise
        return torch.block_diag(*blocks).unflatten(1, (len(blocks), -1))

    def _sampling_matrix(self, table: Tensor) -> Tensor:
        return self.sampling(table.new_ones(len(table)).diag(), table)

    def _standardised(self, attenuation: Tensor, table: Tensor) -> list[Tensor]:
        """Split a shell's `attenuation` (voxels, N) into its anisotropy and its mean, to scale."""
        mean, matrix = attenuation.mean(1, keepdim=True), self._sampling_matrix(table)
        pattern = attenuation - mean
        # The mean square of `pattern @ matrix`, which is too large to make.
        power = (matrix * (pattern.T @ pattern @ matrix)).sum(0).mean() / len(pattern)
        return [pattern / power.sqrt().clamp_min(1e-3), _scores(mean)]

    @torch.no_grad()
    def _predicted(self, samples: Samples, wanted: Tensor, finish: Callable, size: int) -> Tensor:
        """Return `size` finished outputs where `wanted`, made by tiles to bound the memory."""
        out, voxels = samples.values.new_zeros(*wanted.shape, size), wanted.nonzero()
        count = _TILE // max(self.width, samples.matrix[0].numel()) + 1
        side = 1
        if self.provenance.get("recipe") and not is_ours(self):
            # A reader's layers may pool or normalise, and so suit only the patches they learnt on.
            side = self.provenance["recipe"]["training"]["crop"] or 1
        elif self.margin:
            side = max(round(count ** (1 / 3)), _SMALLEST_TILE)
            keys = (voxels // side * voxels.new_tensor([2**20, 2**10, 1])).sum(1)
            for tile in (voxels[keys == key] for key in keys.unique()):
                low, high = tile.aminmax(dim=0)  # no more than the box around its voxels
                outputs = self._patches(samples, low[None], (high - low + 1).tolist())[0]
                out[tile.unbind(1)] = finish(outputs[(tile - low).unbind(1)])
            return out
        corners, places = (voxels // side * side).unique(dim=0, return_inverse=True)
        batch = count // (side + 2 * self.margin) ** 3 + 1
        for number, some in enumerate(corners.split(batch)):
            own = places // batch == number
            outputs = self._patches(samples, some, [side] * 3)
            inner = outputs[places[own] % batch, *(voxels[own] % side).T]
            out[voxels[own].unbind(1)] = finish(inner)
        return out

    def _patches(self, samples: Samples, corners: Tensor, shape: list[int]) -> Tensor:
        """Return the outputs (B, *shape, outputs) in the boxes that start at `corners` (B, 3)."""
        return self(samples.windows(corners - self.margin, [n + 2 * self.margin for n in shape]))


def describe(model: VoxelwiseNetwork, scan: Scan) -> dict[str, list[float]]:
    """Return the facts of a masked scan that decide whether it is like the training scans."""
    shells, brain = model.shells(scan), np.argwhere(scan.brain) * scan.voxel_size
    return {
        "b-value": [shell.b for shell in shells],
        "number of directions": [len(shell.volumes) for shell in shells],
        "voxel size in mm": scan.voxel_size.tolist(),
        "extent of the brain in mm": (np.ptp(brain, axis=0) + scan.voxel_size).tolist(),
    }
