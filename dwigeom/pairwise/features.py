"""What the optimiser sees of a scan: orders 0 and 2 of the attenuation on each shell."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from nibabel import orientations
from torch import Tensor

from dwigeom.geometry import Grid, rotate_harmonics, sample
from dwigeom.io import InputError, Scan, Shell
from dwigeom.nn import mmd_weights
from dwigeom.signal import smooth
from dwigeom.signal.attenuation import shell_harmonics, usable_shells
from dwigeom.signal.mask import masked
from dwigeom.signal.smoothing import fade_rim

_MARGIN = 12.0  # mm of background kept around the brain
_ORDER_WEIGHTS = (0.4, 1.6)  # order 2 is the more alike between people and between scanners
_FLOOR = 0.06  # keeps a close match from outweighing the price of roughness


@dataclass(frozen=True, eq=False)
class Features:
    """Harmonics (X, Y, Z, shells, 6) and the brain's share of each voxel, on a cropped grid.

    `view` is the whole field of view, beyond which nothing is known. `lesion` is the share of each
    voxel that is to guide nothing.
    """

    values: Tensor
    brain: Tensor
    grid: Grid
    view: Grid
    lesion: Tensor | None = None

    def known(self, points: Tensor) -> Tensor:
        """Return how far the signal at `points` (..., 3) may count, from 0 to 1."""
        known = self.view.contains(points).to(points)
        if self.lesion is None:
            return known
        # Blurring has spread the lesion's signal, so a fifth of it is enough to spoil a voxel.
        return known * (1 - 5 * sample(self.lesion, self.grid, points)).clamp_min(0)

    @cached_property
    def centre(self) -> Tensor:
        """The brain's centre of mass."""
        points = self.grid.points(dtype=self.brain.dtype, device=self.brain.device)
        return torch.tensordot(self.brain, points, 3) / self.brain.sum()

    def blurred(self, spacing: float, sigma: float) -> "Features":
        """Return a level of the pyramid. It is never finer than the scan."""
        grid = self.grid
        if (finer := grid.spacing < 0.85 * spacing).any():
            # A spacing that divides the extent keeps every sample inside a thin slab.
            extent = np.maximum(np.array(grid.shape) - 1, 1) * grid.spacing
            even = extent / np.maximum(np.round(extent / spacing), 1)
            grid = grid.respaced(np.where(finer, even, grid.spacing))
        values, brain = (smooth(x, self.grid, sigma, grid) for x in (self.values, self.brain))
        lesion = None if self.lesion is None else smooth(self.lesion, self.grid, sigma, grid)
        return Features(values, brain, grid, self.view, lesion)

    def samples(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the flat indices (P,), positions (P, 3) and values (P, shells, 6) of the brain."""
        index = (self.brain > 0.3 * self.brain.max()).flatten().nonzero()[:, 0]
        points = self.grid.points(dtype=self.brain.dtype, device=index.device).flatten(0, 2)
        values = self.values.flatten(0, 2).movedim(0, -1).index_select(-1, index)
        return index, points[index], values.movedim(-1, 0)

    def rotated(self, rotation: Tensor) -> "Features":
        """Turn the signal in every voxel, leaving the voxels where they are."""
        eye = torch.eye(6, dtype=rotation.dtype, device=rotation.device)
        values = self.values.reshape(-1, 6) @ rotate_harmonics(eye, rotation)
        return replace(self, values=values.reshape(self.values.shape))


def match_shells(moving: Scan, fixed: Scan) -> list[tuple[Shell, Shell]]:
    """Pair the shells that are each other's nearest in log b."""
    usable = [usable_shells(scan) for scan in (moving, fixed)]

    def nearest(shell: Shell, others: list[Shell]) -> Shell:
        return min(others, key=lambda other: abs(np.log(other.b / shell.b)))

    pairs = [(nearest(shell, usable[0]), shell) for shell in usable[1]]
    return [(ours, theirs) for ours, theirs in pairs if nearest(ours, usable[1]) is theirs]


def _cropped(scan: Scan, mask: np.ndarray) -> tuple[Grid, np.ndarray]:
    """Return a grid around the brain, and where on it the mask's voxels (P, 3) lie."""
    voxels = np.argwhere(mask)
    margin = np.ceil(_MARGIN / scan.voxel_size).astype(int)
    low = np.maximum(voxels.min(0) - margin, 0)
    high = np.minimum(voxels.max(0) + margin + 1, mask.shape)
    voxels, shape = voxels - low, high - low
    affine = scan.affine.copy()
    affine[:, 3] = scan.affine @ [*low, 1]

    # Storing the axes as RAS makes the arithmetic the same however the file was stored.
    orientation = orientations.io_orientation(affine)
    affine = affine @ orientations.inv_ornt_aff(orientation, shape)
    axes, forwards = np.argsort(orientation[:, 0]), orientation[:, 1] > 0
    voxels = np.where(forwards, voxels, shape - 1 - voxels)
    return Grid(tuple(shape[axes]), affine), voxels[:, axes]


def extract(
    scan: Scan,
    shells: list[Shell],
    bvals: list[float],
    device: torch.device,
    lesion: np.ndarray | None = None,
) -> Features:
    """Fit each shell as if it had been measured at its entry of `bvals`: E′ = E^(b′/b)."""
    scan, mask = masked(scan)
    if mask.sum() < 50 or mask.sum() * abs(np.linalg.det(scan.affine)) < 5000:
        raise InputError(
            f"{scan.name}: its brain of {mask.sum()} voxels is too small, in itself or beside the "
            "other; check the mask and the voxel size"
        )
    shares = torch.tensor(mmd_weights(np.array(bvals)), dtype=torch.float32, device=device)
    fits = shares.sqrt()[:, None] * shell_harmonics(scan, mask, shells, bvals, 6, shares)

    grid, voxels = _cropped(scan, mask)
    index = torch.as_tensor(voxels, device=device).unbind(1)
    values, brain = fits.new_zeros(*grid.shape, len(shells), 6), fits.new_zeros(grid.shape)
    values[index], brain[index] = fits, 1
    values[..., 1:] *= _trust(values[..., 1:], brain, grid)
    view = Grid(mask.shape, scan.affine)
    if lesion is None:
        return Features(values, brain, grid, view)
    share = sample(fits.new_tensor(lesion.copy()), view, grid.points(device=device), nearest=True)
    return Features(values, brain, grid, view, share)


def _trust(anisotropy: Tensor, brain: Tensor, grid: Grid) -> Tensor:
    """Return factors that keep a few voxels from ruling order 2.

    It fades out at the rim, and elsewhere saturates at three times its median, so that thin
    tracts count beside the corpus callosum.
    """
    depth = fade_rim(brain, grid)[..., None, None]
    size = depth * anisotropy.norm(dim=-1, keepdim=True)
    ceiling = 3 * size[brain > 0].median(0).values.clamp_min(1e-6)
    return depth * (1 + (size / ceiling) ** 2).rsqrt()


def mismatch(fixed: Tensor, moving: Tensor, weights: Tensor) -> Tensor:
    """Score harmonics (..., P, shells, 6) at P points with `weights` (..., P); lower is better.

    By Parseval's identity the squared MMD is a sum over harmonic orders. Each order's term is
    taken after scaling both scans to unit size, which leaves 1 − correlation, and enters through
    its logarithm: an order then counts for more the better it can be matched.
    """
    weights = (weights / weights.sum(-1, keepdim=True).clamp_min(1e-6))[..., None, None, :]
    # Points last, as `sample` and `rotate_harmonics` lay them out in memory.
    a, b = fixed.movedim(-3, -1), moving.movedim(-3, -1)
    wa, wb = weights * a, weights * b
    isotropic = torch.arange(6, device=a.device) == 0
    mean_a, mean_b = wa.sum(-1) * isotropic, wb.sum(-1) * isotropic
    moments = [
        (wa * b).sum(-1) - mean_a * mean_b,
        (wa * a).sum(-1) - mean_a**2,
        (wb * b).sum(-1) - mean_b**2,
    ]
    by_order = torch.stack([isotropic, ~isotropic], 1).to(a.dtype)
    ab, aa, bb = torch.stack(moments).sum(-2) @ by_order
    correlation = ab / (aa * bb).clamp_min(1e-20).sqrt()
    return (1 + _FLOOR - correlation).log() @ a.new_tensor(_ORDER_WEIGHTS)
