"""What the optimiser sees of a scan: orders 0 and 2 of the attenuation on each shell."""

from typing import Any, NamedTuple

import numpy as np
import torch
from nibabel.affines import apply_affine
from nibabel.orientations import inv_ornt_aff, io_orientation
from torch import Tensor
from torch.nn.functional import normalize

from dwigeom.geometry import Grid, rotate_volume, sample, unmask
from dwigeom.io import Image, InputError, Scan, Shell
from dwigeom.nn import mmd_weights
from dwigeom.signal.attenuation import nearest_shells, shell_harmonics, usable_shells
from dwigeom.signal.mask import masked
from dwigeom.signal.smoothing import fade_rim, smooth

Lesion = np.ndarray | None  # a mask on the grid of its scan
_MARGIN = 12.0  # mm of background kept around the brain
_ORDER_WEIGHTS = (0.4, 1.6)  # order 2 is the more alike between people and between scanners
_FLOOR = 0.06  # keeps a close match from outweighing the regularisation


def brain_points(given: Scan | Image, most: int) -> np.ndarray:
    """Return the world positions (P, 3) of the mask's voxels, thinned to at `most` that many."""
    voxels = np.argwhere(given.brain)
    return apply_affine(given.affine, voxels[:: len(voxels) // most + 1])


def brain_volume(given: Scan | Image) -> float:
    """Return the mask's volume in mm³."""
    return given.brain.sum() * abs(np.linalg.det(given.affine))


class Features(NamedTuple):
    """Harmonics (X, Y, Z, shells, 6) and the brain's share of each voxel, on a cropped grid.

    Nothing is known beyond the field of view of their `origin`. `lesion` is the share of each voxel
    that is to guide nothing. Beside a 3-D image, `values` are plain maps (X, Y, Z, C).
    """

    origin: Any  # a `Scan` or an `Image`
    grid: Grid
    values: Tensor
    brain: Tensor
    lesion: Tensor | None = None

    @property
    def oriented(self) -> bool:
        """Whether the values turn with the tissue."""
        return self.values.ndim == 5

    def known(self, points: Tensor) -> Tensor:
        """Return how far the signal at `points` (..., 3) may count, from 0 to 1."""
        known = Grid.of(self.origin).contains(points).to(points)
        if self.lesion is None:
            return known
        # Blurring has spread the lesion's signal, so a fifth of it is enough to spoil a voxel.
        return known * (1 - 5 * sample(self.lesion, self.grid, points)).relu()

    @property
    def centre(self) -> Tensor:
        """The brain's centre of mass."""
        return torch.tensordot(self.brain, self.points, 3) / self.brain.sum()

    @property
    def volume(self) -> float:
        """The brain's, in mm³."""
        return float(self.brain.sum()) * self.grid.spacing.prod()

    @property
    def points(self) -> Tensor:
        """The world position (X, Y, Z, 3) of each voxel."""
        return self.grid.points_like(self.brain)

    def onto(self, spacing: np.ndarray, blur: float) -> "Features":
        """Blur by so many mm, and resample."""
        grid = self.grid.respaced(spacing)
        volumes = (x for x in (self.values, self.brain, self.lesion) if x is not None)
        return Features(self.origin, grid, *(smooth(x, self.grid, blur, grid) for x in volumes))

    def coarsened(self, spacing: float, blur: float) -> "Features":
        """Return a level of the pyramid. It is never finer than the scan."""
        own = self.grid.spacing
        # A spacing that divides the extent keeps every sample inside a thin slab.
        extent = np.subtract(self.grid.shape, 1).clip(1) * own
        even = extent / (extent / spacing).round().clip(1)
        return self.onto(np.where(own < 0.85 * spacing, even, own), blur)

    def samples(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the flat indices (P,), positions (P, 3) and values (P, shells, 6) of the brain."""
        index = (self.brain > 0.3 * self.brain.max()).flatten().nonzero()[:, 0]
        values = self.values.flatten(0, 2).movedim(0, -1).index_select(-1, index)
        return index, self.points.flatten(0, 2)[index], values.movedim(-1, 0)


Pair = tuple[Features, Features]  # moving and fixed


class Level(NamedTuple):
    """One level of the pyramid, in mm, and how often its loss may be evaluated."""

    spacing: float
    blur: float
    evaluations: int
    control_spacing: float = 0.0  # of a flow

    def of(self, pair: Pair) -> Pair:
        """The moving side is interpolated, so it is kept finer."""
        moving = pair[0].coarsened(0.7 * self.spacing, self.blur)
        return moving, pair[1].coarsened(self.spacing, self.blur)


def cropped(values: Tensor, given: Scan | Image, lesion: Lesion) -> Features:
    """Cut `values` (X, Y, Z, ...) down to a box around the mask.

    Its axes are stored as RAS, which makes the arithmetic the same however the file was stored.
    """
    voxels = np.argwhere(mask := given.brain)
    if len(voxels) < 50 or brain_volume(given) < 5000:
        raise InputError(
            f"{given.name}: its brain of {len(voxels)} voxels is too small, in itself or beside "
            "the other; check the mask and the voxel size"
        )
    margin = np.ceil(_MARGIN / given.voxel_size).astype(int)
    low = (voxels.min(0) - margin).clip(0)
    box = tuple(map(slice, low, voxels.max(0) + margin + 1))
    to_stored = inv_ornt_aff(io_orientation(given.affine), mask[box].shape)
    to_stored[:3, 3] += low
    masks = [values.new_tensor(x[box].copy()) for x in (mask, lesion) if x is not None]
    turn = torch.from_numpy(to_stored[:3, :3].T)
    volumes = [rotate_volume(x, turn).contiguous() for x in (values[box], *masks)]
    return Features(given, Grid(volumes[0].shape, given.affine @ to_stored), *volumes)


def extract(
    scan: Scan, shells: list[Shell], bvals: list[float], lesion: Lesion, device: torch.device
) -> Features:
    """Fit each shell as if it had been measured at its entry of `bvals`: E′ = E^(b′/b).

    So that a few voxels cannot rule order 2, it fades out at the rim, and elsewhere saturates at
    three times its median. Thin tracts then count beside the corpus callosum.
    """
    scan, mask = masked(scan)
    shares = torch.tensor(mmd_weights(np.array(bvals)), dtype=torch.float32, device=device)
    fits = shares.sqrt()[:, None] * shell_harmonics(scan, mask, shells, bvals, 6, shares)
    found = cropped(unmask(fits, scan.brain), scan, lesion)
    depth = fade_rim(found.brain, found.grid)[..., None, None]
    size = depth * found.values[..., 1:].norm(dim=-1, keepdim=True)
    ceiling = 3 * size[found.brain > 0].median(0).values.clamp_min(1e-6)
    found.values[..., 1:] *= depth * (1 + (size / ceiling) ** 2).rsqrt()
    return found


def extract_pair(
    moving: Scan,
    fixed: Scan,
    lesions: tuple[Lesion, Lesion],
    device: torch.device,
    notes: list[str],
) -> Pair:
    """Return the features on the shells that are each other's nearest in log b. Add to `notes`."""
    ours, theirs, bvals = [], [], []
    for shell in usable_shells(fixed):
        (partner,) = nearest_shells(moving, [shell.b])
        if nearest_shells(fixed, [partner.b])[0].b == shell.b:
            ours.append(partner)
            theirs.append(shell)
            bvals.append(b := min(partner.b, shell.b))
            if max(partner.b, shell.b) > 1.05 * b:
                notes.append(
                    f"b = {partner.b:.0f} (moving) and b = {shell.b:.0f} (fixed) were compared at "
                    f"b = {b:.0f}, which assumes that the signal decays as one exponential."
                )
    for role, scan, used in (("moving", moving, ours), ("fixed", fixed, theirs)):
        if unused := sorted({shell.b for shell in scan.shells} - {shell.b for shell in used}):
            listed = ", ".join(f"{b:.0f}" for b in unused)
            notes.append(f"b = {listed} of the {role} scan had no partner and guided nothing.")
    source = extract(moving, ours, bvals, lesions[0], device)
    return source, extract(fixed, theirs, bvals, lesions[1], device)


def mismatch(fixed: Tensor, moving: Tensor, weights: Tensor) -> Tensor:
    """Score harmonics (..., P, shells, 6) at P points with `weights` (..., P); lower is better.

    By Parseval's identity the squared MMD is a sum over harmonic orders. Each order's term is
    taken after scaling both scans to unit size, which leaves 1 − correlation, and enters through
    its logarithm: an order then counts for more the better it can be matched.
    """
    weights = normalize(weights, 1, -1, 1e-6)[..., None, None, :]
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
    weights = normalize(weights, 1, -1, 1e-6)[..., None]
    image, head = image.split(1, -1)
    maps, image = (x - (weights * x).sum(-2, keepdim=True) for x in (maps, image))
    weighted = (weights * maps).mT
    gram, shared = weighted @ maps, weighted @ image
    ridge = 1e-5 * gram.new_ones(gram.shape[-1]).diag()
    explained = (shared * torch.linalg.solve(gram + ridge, shared)).sum((-2, -1))
    share = explained / (weights * image.square()).sum((-2, -1)).clamp_min(1e-6)
    correlation = (share + 1e-6).sqrt() * (weights * head).sum((-2, -1))
    return sum(_ORDER_WEIGHTS) * (1 + _FLOOR - correlation).log()
