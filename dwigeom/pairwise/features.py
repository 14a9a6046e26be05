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

Lesions = tuple[np.ndarray | None, np.ndarray | None]  # on the moving and on the fixed grid
_MARGIN = 12.0  # mm of background kept around the brain
_ORDER_WEIGHTS = (0.4, 1.6)  # order 2 is the more alike between people and between scanners
_FLOOR = 0.06  # keeps a close match from outweighing the price of roughness


@dataclass(frozen=True, eq=False)
class Features:
    """Harmonics (X, Y, Z, shells, 6) and the brain's share of each voxel, on a cropped grid.

    `view` is the whole field of view, beyond which nothing is known. `lesion` is the share of each
    voxel that is to guide nothing. Beside a 3-D image, `values` are plain maps (X, Y, Z, C).
    """

    values: Tensor
    brain: Tensor
    grid: Grid
    view: Grid
    lesion: Tensor | None = None

    @property
    def oriented(self) -> bool:
        """Whether the values turn with the tissue."""
        return self.values.ndim == 5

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
        points = self.grid.points_like(self.brain)
        return torch.tensordot(self.brain, points, 3) / self.brain.sum()

    @cached_property
    def volume(self) -> float:
        """The brain's, in mm³."""
        return float(self.brain.sum()) * float(np.prod(self.grid.spacing))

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
        if not self.oriented:
            return self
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


def check_size(name: str, mask: np.ndarray, affine: np.ndarray) -> None:
    if mask.sum() < 50 or mask.sum() * abs(np.linalg.det(affine)) < 5000:
        raise InputError(
            f"{name}: its brain of {mask.sum()} voxels is too small, in itself or beside the "
            "other; check the mask and the voxel size"
        )


def extract(
    scan: Scan,
    shells: list[Shell],
    bvals: list[float],
    device: torch.device,
    lesion: np.ndarray | None = None,
) -> Features:
    """Fit each shell as if it had been measured at its entry of `bvals`: E′ = E^(b′/b)."""
    scan, mask = masked(scan)
    check_size(scan.name, mask, scan.affine)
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


def extract_pair(
    moving: Scan, fixed: Scan, lesions: Lesions, device: torch.device
) -> tuple[Features, Features, list[str]]:
    """Return the features of two scans on the shells that they share, and notes on the others."""
    pairs = match_shells(moving, fixed)
    bvals = [min(ours.b, theirs.b) for ours, theirs in pairs]
    notes = [
        f"b = {ours.b:.0f} (moving) and b = {theirs.b:.0f} (fixed) were compared at b = {b:.0f}, "
        "which assumes that the signal decays as one exponential."
        for (ours, theirs), b in zip(pairs, bvals, strict=True)
        if max(ours.b, theirs.b) > 1.05 * b
    ]
    ours, theirs = ([pair[side] for pair in pairs] for side in (0, 1))
    for role, scan, used in (("moving", moving, ours), ("fixed", fixed, theirs)):
        if unused := sorted({shell.b for shell in scan.shells} - {shell.b for shell in used}):
            listed = ", ".join(f"{b:.0f}" for b in unused)
            notes.append(f"b = {listed} of the {role} scan had no partner and guided nothing.")
    source = extract(moving, ours, bvals, device, lesions[0])
    return source, extract(fixed, theirs, bvals, device, lesions[1]), notes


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


def unexplained(maps: Tensor, image: Tensor, weights: Tensor) -> Tensor:
    """Score an image (..., P, 2) by its correlation with the best mixture of `maps` (P, C).

    The mixture is a least-squares fit, made anew at each step. The scale is that of `mismatch`.
    The image's second channel is 0 where no brain can be: the scalp is too easy to explain.
    """
    weights = (weights / weights.sum(-1, keepdim=True).clamp_min(1e-6))[..., None]
    image, head = image.split(1, -1)
    maps, image = (x - (weights * x).sum(-2, keepdim=True) for x in (maps, image))
    weighted = (weights * maps).mT
    gram, shared = weighted @ maps, weighted @ image
    ridge = 1e-5 * torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    explained = (shared * torch.linalg.solve(gram + ridge, shared)).sum((-2, -1))
    share = explained / (weights * image.square()).sum((-2, -1)).clamp_min(1e-6)
    correlation = (share + 1e-6).sqrt() * (weights * head).sum((-2, -1))
    return sum(_ORDER_WEIGHTS) * (1 + _FLOOR - correlation).log()
