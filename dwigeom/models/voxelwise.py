"""Networks that answer for each voxel from a window around it: their input, and their tiles."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from nibabel.affines import apply_affine
from torch import Tensor, nn

from dwigeom.geometry import Grid
from dwigeom.io import InputError, Scan, Shell
from dwigeom.models.base import Network
from dwigeom.models.grids import network_grid, onto_grid
from dwigeom.signal import smooth
from dwigeom.signal.attenuation import nearest_shells, shell_attenuation
from dwigeom.signal.mask import masked

_TILE = 2**23  # numbers in the widest layer of one tile
_SMALLEST_TILE = 16  # voxels to a side; below it the overlap would be most of the work


@dataclass(frozen=True, eq=False)
class Samples:
    """A network's input, made on demand: `samples[index]` is (..., channels, points).

    Held whole it would take gigabytes, so only the brain's own measurements are kept.
    """

    index: Tensor  # (X, Y, Z): each voxel's row of `values`; row 0 is the background
    values: Tensor  # (voxels, N)
    matrix: Tensor  # (N, channels, points)

    def __getitem__(self, index: Any) -> Tensor:
        return torch.tensordot(self.values[self.index[index]], self.matrix, 1)

    def windows(self, corners: Tensor, shape: Sequence[int]) -> Tensor:
        """Return boxes (B, *shape, channels, points) from `corners` (B, 3), background beyond."""
        return torch.tensordot(self.values[boxes(self.index, corners, shape)], self.matrix, 1)


def boxes(volume: Tensor, corners: Tensor, shape: Sequence[int]) -> Tensor:
    """Cut boxes (B, *shape, ...) out of a `volume` (X, Y, Z, ...), with zeros beyond it."""
    index, inside = [], volume.new_ones(len(corners), 1, 1, 1, dtype=torch.bool)
    for axis, (size, limit) in enumerate(zip(shape, volume.shape[:3], strict=True)):
        places = corners[:, axis, None] + torch.arange(size, device=volume.device)
        places = places.view(len(corners), *(size if n == axis else 1 for n in range(3)))
        index.append(places.clamp(0, limit - 1))
        inside = inside & (places == index[-1])
    return volume[tuple(index)] * inside.view(*inside.shape, *[1] * (volume.ndim - 3))


def _scores(values: Tensor) -> Tensor:
    """Return robust z-scores, with the far tail, which is CSF, drawn in."""
    ordered = values.flatten().sort().values
    low, middle, high = (ordered[len(ordered) * quarter // 4] for quarter in (1, 2, 3))
    return ((values - middle) / (high - low).clamp_min(1e-3)).asinh()


def _with_background(values: Tensor) -> Tensor:
    """Put a row of zeros before the brain's rows (voxels, ...)."""
    return torch.cat([torch.zeros_like(values[:1]), values])


def _brightness_and_depth(scan: Scan, index: tuple[Tensor, ...], like: Tensor) -> list[Tensor]:
    """Return the b = 0 image without its bias field, and the depth in the brain, at `index`."""
    brain = scan.brain
    grid, inside = Grid(brain.shape, scan.affine), like.new_tensor(brain)
    typical = max(np.median(scan.b0[brain]), 1e-30)
    log_b0 = like.new_tensor(scan.b0 / typical).clamp_min(0.05).log()
    # The bias field is smooth, so a wide mean over the brain alone estimates it.
    bias = smooth(inside * log_b0, grid, 20.0)[index] / smooth(inside, grid, 20.0)[index]
    # The deeper a voxel lies, the less of its surroundings is background.
    background = 1.001 - smooth(inside, grid, 12.0)[index]
    depth = background.log() / -3 + 0.5
    return [_scores(log_b0[index] - bias), depth]


class VoxelwiseNetwork(Network):
    """A network that answers for each voxel from a window of 2·`margin` + 1 voxels around it.

    Calling it maps samples (B, X, Y, Z, channels, points) to (B, x, y, z, outputs), which is
    `margin` voxels short of each face.
    """

    head: nn.Module
    margin = 0
    width = 512  # the most numbers that a layer holds for one voxel, which sets the tiles' size
    sampling: nn.Module  # from a signal (..., N) and its directions to (..., points)

    def __init__(self, voxel_size: float, bvals: Sequence[float], standardise: bool) -> None:
        super().__init__(voxel_size)
        self.bvals, self.standardise = tuple(bvals), standardise
        self.channels = 2 * len(bvals) + 2 if standardise else len(bvals)

    @abstractmethod
    def forward(self, samples: Tensor) -> Tensor: ...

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
        wanted = len(samples), *(size - 2 * margin for size in samples.shape[1:4])
        if outputs.shape[:-1] != wanted:
            raise InputError(
                f"for samples {tuple(samples.shape)}, {self.name} must give {wanted} and then the "
                f"outputs, not {tuple(outputs.shape)}; check its receptive_field"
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
        like, brain, tables = self.like, scan.brain, self.tables(scan)
        index = torch.as_tensor(np.argwhere(brain), device=like.device).unbind(1)
        values = []
        for shell, b, table in zip(self.shells(scan), self.bvals, tables, strict=True):
            values += self._shell_values(shell_attenuation(scan, brain, shell, b, like), table, b)
        if self.standardise:
            values += map(_with_background, _brightness_and_depth(scan, index, like))

        numbers = torch.arange(1, len(index[0]) + 1, device=like.device)
        lookup = numbers.new_zeros(brain.shape).index_put_(index, numbers)
        return Samples(lookup, torch.column_stack(values), self.reading(tables))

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

    def _shell_values(self, attenuation: Tensor, table: Tensor, b: float) -> list[Tensor]:
        """Return the values of the one or two channels of a shell's `attenuation` (voxels, N)."""
        if not self.standardise:
            in_tissue = np.exp(-8e-4 * b)  # so that the values are about zero, and one in size
            return [(_with_background(attenuation) - in_tissue) / 0.1]
        mean, matrix = attenuation.mean(1, keepdim=True), self._sampling_matrix(table)
        pattern = attenuation - mean
        # The mean square of `pattern @ matrix`, which is too large to make.
        power = (matrix * (pattern.T @ pattern @ matrix)).sum(0).mean() / len(pattern)
        anisotropy = pattern / power.sqrt().clamp_min(1e-3)
        return [_with_background(anisotropy), _with_background(_scores(mean))]

    def _predicted(self, samples: Samples, wanted: Tensor, finish: Callable, size: int) -> Tensor:
        """Return `size` finished outputs where `wanted`, made in pieces to bound the memory."""
        out = samples.values.new_zeros(*wanted.shape, size)
        with torch.no_grad():
            for voxels, outputs in (self._tiles if self.margin else self._voxels)(samples, wanted):
                out[voxels.unbind(1)] = finish(outputs)
        return out

    def _voxels(self, samples: Samples, wanted: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield batches of wanted voxels (n, 3) and their outputs, where no neighbour counts."""
        for voxels in wanted.nonzero().split(max(_TILE // self.width, 1)):
            yield voxels, self(samples.windows(voxels, (1, 1, 1))).flatten(1)

    def _tiles(self, samples: Samples, wanted: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the wanted voxels (n, 3) of each tile, and their outputs."""
        side = max(round((_TILE / self.width) ** (1 / 3)), _SMALLEST_TILE)
        for start in product(*(range(0, size, side) for size in wanted.shape)):
            tile = wanted[tuple(slice(n, n + side) for n in start)]
            voxels = tile.nonzero()
            if len(voxels) == 0:
                continue
            voxels = voxels + voxels.new_tensor(start)
            # The window is the box around those voxels, and `margin` more on every side.
            low, high = voxels.amin(0), voxels.amax(0)
            shape = (high - low + 1 + 2 * self.margin).tolist()
            outputs = self(samples.windows((low - self.margin)[None], shape))[0]
            yield voxels, outputs[(voxels - low).unbind(1)]


def describe(model: VoxelwiseNetwork, scan: Scan) -> dict[str, list[float]]:
    """Return the facts of a masked scan that decide whether it is like the training scans."""
    shells, brain = model.shells(scan), np.argwhere(masked(scan)[1]) * scan.voxel_size
    return {
        "b-value": [shell.b for shell in shells],
        "number of directions": [len(shell.volumes) for shell in shells],
        "voxel size in mm": scan.voxel_size.tolist(),
        "extent of the brain in mm": (np.ptp(brain, axis=0) + scan.voxel_size).tolist(),
    }


def network_scan(model: VoxelwiseNetwork, scan: Scan, device: torch.device) -> Scan:
    """Resample the shells that a network uses, of a masked scan, to the grid that it sees."""
    used = [scan.b0_volumes, *(shell.volumes for shell in model.shells(scan))]
    if len(kept := np.unique(np.concatenate(used))) < len(scan.bvals):
        scan = scan.only(kept)
    grid = network_grid(scan, model.voxel_size)
    # Share a voxel with the scan, so that one which is on such a grid already is not blurred.
    anchor = apply_affine(scan.affine, np.argwhere(masked(scan)[1]).mean(0).round())
    offset = (anchor - grid.affine[:3, 3]) / model.voxel_size
    grid.affine[:3, 3] += model.voxel_size * (offset - offset.round())
    return onto_grid(scan, grid, torch.eye(4, dtype=torch.float32, device=device), reorient=False)
