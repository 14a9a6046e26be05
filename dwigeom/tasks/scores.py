"""How good a deformation or a segmentation is, whichever program made it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import product
from math import isfinite, nan
from statistics import fmean
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dwigeom.anatomy import DEEP, TISSUES
from dwigeom.datasets import Subject
from dwigeom.geometry import Grid, sample
from dwigeom.io import Image, InputError, Scan
from dwigeom.models.targets import Scores, degrees_between
from dwigeom.signal.mask import masked
from dwigeom.signal.tensors import (
    eigensystem,
    fit_tensors,
    fractional_anisotropy,
    principal_direction,
)
from dwigeom.warp.deformation import Deformation, determinant
from dwigeom.warp.lifted import Carry, lifted, tract_alignment


def _scores(**figures: Any) -> Scores:
    return {key: float(x) if isfinite(x) else None for key, x in figures.items()}


def _erode(mask: np.ndarray) -> np.ndarray:
    """Do as `scipy.ndimage.binary_erosion` does, which is slow to import."""
    padded = np.pad(mask, 1)
    for axis, shift in product(range(3), (-1, 1)):
        mask = mask & np.roll(padded, shift, axis)[1:-1, 1:-1, 1:-1]
    return mask


def _anisotropy(tensors: Tensor) -> Tensor:
    """Return FA after raising to zero the negative eigenvalues that noise makes."""
    fa = fractional_anisotropy(tensors)
    odd = (determinant(tensors) < 0) | (fa > 0.7)  # two negative eigenvalues give a high FA
    fa[odd] = fractional_anisotropy(eigensystem(tensors[odd])[0].relu().diag_embed())
    return fa


def mean_angle(found: Tensor, true: Tensor) -> float:
    """Return the mean degrees between axes (..., 3), wherever `true` is not zero."""
    known = true.any(-1)
    return float(degrees_between(found[known], true[known]).mean())


class Scorer:
    """Scores deformations between one pair, fitting their tensors once. An image has none."""

    def __init__(self, moving: Scan | Image, fixed: Scan | Image, device: torch.device) -> None:
        if isinstance(fixed, Scan):
            fixed = masked(fixed)[0]
        core = _erode(_erode(fixed.brain))  # a mask's rim is partly skull or air
        self.region = np.nonzero(core if core.any() else fixed.brain)
        # A scan's tensors (X, Y, Z, 3, 3), or an image's values (X, Y, Z) from 0 to 1.
        self.fixed, self.moving = (
            fit_tensors(x, device=device)
            if isinstance(x, Scan)
            else torch.as_tensor(x.scaled(), device=device)
            for x in (fixed, replace(moving, mask=None))
        )
        self.moving_grid = Grid.of(moving)

    def __call__(self, deformation: Deformation) -> Scores:
        if deformation.grid.shape != self.fixed.shape[:3]:
            raise InputError(
                f"the deformation is on a grid of {deformation.grid.shape}, "
                f"but the fixed scan on one of {tuple(self.fixed.shape[:3])}"
            )
        points = deformation.positions[self.region].float()
        jacobian = deformation.jacobian()[self.region].float()
        voxels = self.moving_grid.voxels(points)
        last = voxels.new_tensor(self.moving_grid.shape) - 1
        seen = ((voxels > -1e-3) & (voxels < last + 1e-3)).all(1) & jacobian.sum((1, 2)).isfinite()
        volume, many = determinant(jacobian[seen]), seen.sum() > 1
        angle: Any = nan
        fa_corr: Any = nan
        if self.fixed.ndim == self.moving.ndim == 5:
            ours = sample(self.moving, self.moving_grid, points[seen], outside="border")
            theirs = self.fixed[self.region][seen]
            fa = torch.stack([_anisotropy(ours), _anisotropy(theirs)])
            fibre = fa[1] > 0.4
            # The moving fibres are carried back by J⁻¹.
            carried, _ = torch.linalg.solve_ex(
                jacobian[seen][fibre], principal_direction(ours[fibre])
            )
            angle = degrees_between(
                carried.nan_to_num(), principal_direction(theirs[fibre])
            ).median()
            fa_corr = fa.corrcoef()[0, 1] if many else nan
        return _scores(
            angle=angle,
            fa_corr=fa_corr,
            folded=100 * (volume <= 0).float().mean(),
            sdlogj=volume.clamp_min(1e-3).log().std() if many else nan,
            covered=seen.float().mean(),
        )


def score_deformation(moving: Scan, fixed: Scan, deformation: Deformation) -> Scores:
    """Judge a pull-back from `fixed` into `moving` by tensors fitted to the untouched scans.

    Args:
        moving: the scan that the deformation samples.
        fixed: the scan whose grid it lies on. Its mask, less two voxels of rim, is scored.
        deformation: the pull-back.

    Returns:
        These figures, or None for one that has no voxels behind it.

        - `angle`: median degrees between principal directions, where the fixed FA is above 0.4
        - `fa_corr`: correlation of FA
        - `folded`: percentage of voxels with det J ≤ 0
        - `sdlogj`: standard deviation of log det J
        - `covered`: share of the region that lands in the moving scan; the rest is left out

        A rougher warp can buy a better angle and correlation, so read them beside `sdlogj`.
    """
    return Scorer(moving, fixed, deformation.positions.device)(deformation)


def _overlaps(
    moving: Mapping[str, np.ndarray],
    fixed: Mapping[str, np.ndarray],
    grid: Grid,
    deformation: Deformation,
) -> dict[str, float]:
    """Return the Dice of each mask that both have, once the moving one on `grid` is warped."""
    names, positions = [name for name in fixed if name in moving], deformation.positions
    union = reduce(np.logical_or, (moving[name] for name in names), np.zeros(grid.shape))
    near = sample(positions.new_tensor(union), grid, positions) > 0
    found, points = {}, positions[near]
    for name in names:
        ours, theirs = (positions.new_tensor(masks[name].copy()) for masks in (moving, fixed))
        carried = sample(ours, grid, points) > 0.5
        if size := carried.sum() + theirs.sum():
            found[name] = float(2 * theirs[near][carried].sum() / size)
    return found


def mean_of(scores: Mapping[str, float]) -> float | None:
    return fmean(scores.values()) if scores else None


def score_registration(moving: Subject, fixed: Subject, deformation: Deformation) -> Scores:
    """Judge a pull-back as `score_deformation` does, and by what the method cannot have seen.

    Args:
        moving: the subject that the deformation samples.
        fixed: the subject whose grid it lies on.
        deformation: the pull-back.

    Returns:
        The figures of `score_deformation` and these two, which are None if the subjects lack what
        they need.

        - `dice`: mean Dice over the bundles that both subjects have
        - `error_mm`: mean distance from `moving.truth` in the fixed mask. It means something only
          if `fixed` is the subject that `moving` is a copy of.
    """
    scores, error = score_deformation(moving.scan, fixed.scan, deformation), None
    if moving.truth is not None:
        brain = masked(fixed.scan)[0].brain
        wanted = moving.truth(deformation.grid.points_like(moving.truth.positions)[brain])
        error = float((deformation.positions[brain].to(wanted) - wanted).norm(dim=-1).nanmean())
    dice = mean_of(_overlaps(moving.bundles, fixed.bundles, Grid.of(moving.scan), deformation))
    return {"dice": dice, "error_mm": error, **scores}


def score_anatomy(
    moving: Subject, fixed: Subject, deformation: Deformation, carry: Carry | None = None
) -> Scores:
    """Judge a pull-back by the subjects' structures and tracts.

    Args:
        moving: the subject that the deformation samples.
        fixed: the subject whose grid it lies on.
        deformation: the pull-back.
        carry: what moves directions, such as `Registration.carry`. By default the Jacobian does.

    Returns:
        Those of these figures that both subjects have the annotations for.

        - `deep_dice`: mean Dice of the lateral ventricles, brain stem and six pairs of nuclei
        - `alignment`: mean cos² between the tracts' orientation maps, with zero where one misses
        - `tract_angle`: mean degrees between those maps, where both have the tract
        - `dice NAME`: Dice of each bundle
    """
    scores, grid = Scores(), Grid.of(moving.scan)
    if moving.structures is not None and fixed.structures is not None:
        ours, theirs = (
            {str(n): x == n for n in DEEP} for x in (moving.structures, fixed.structures)
        )
        scores["deep_dice"] = mean_of(_overlaps(ours, theirs, grid, deformation))
    if names := [name for name in fixed.orientations if name in moving.orientations]:
        tensor = deformation.positions.new_tensor
        maps = ((tensor(moving.orientations[n]), tensor(fixed.orientations[n])) for n in names)
        cosine, angle = tract_alignment(
            maps, grid, Grid.of(fixed.scan), carry or lifted(deformation)
        )
        scores |= _scores(alignment=cosine, tract_angle=angle)
    bundles = _overlaps(moving.bundles, fixed.bundles, grid, deformation)
    return scores | {f"dice {name}": dice for name, dice in bundles.items()}


def _class_scores(probability: np.ndarray, chosen: np.ndarray, true: np.ndarray) -> Scores:
    """Score one class against the rest. Equal probabilities share a threshold."""
    _, threshold = np.unique(-probability, return_inverse=True)
    hits, misses = np.bincount(threshold, true), np.bincount(threshold, ~true)
    found, both = hits.cumsum(), (true & chosen).sum()
    with np.errstate(invalid="ignore"):
        precision = found / (hits + misses).cumsum()
        return _scores(
            dice=2 * both / (true.sum() + chosen.sum()),
            accuracy=both / true.sum(),
            auc=misses @ (found - hits / 2) / (true.sum() * misses.sum()),
            average_precision=nan if true.all() else hits @ precision / true.sum(),
        )


def score_segmentation(
    probabilities: ArrayLike,
    labels: ArrayLike,
    classes: Sequence[str] = TISSUES,
) -> dict[str, Scores]:
    """Score each class of a segmentation against true labels.

    Args:
        probabilities: (..., C). A voxel whose probabilities are all 0 counts as missed.
        labels: (...) from 1 to C. Voxels labelled 0 are not scored.
        classes: the C names.

    Returns:
        For each name, `dice` and `accuracy`, the share of the class's voxels that were found, which
        judge the most probable class; and `auc` and `average_precision`, which judge that class's
        probability against all the others. A figure is None where it is undefined.

    >>> scores = score_segmentation([[0.9, 0.1], [0.6, 0.4], [0.2, 0.8]], [1, 2, 2], ["a", "b"])
    >>> scores["b"]["accuracy"], scores["b"]["auc"]
    (0.5, 1.0)
    """
    probabilities, labels = (
        x.numpy(force=True) if isinstance(x, Tensor) else np.asarray(x)
        for x in (probabilities, labels)
    )
    if probabilities.shape != (*labels.shape, len(classes)):
        raise InputError(
            f"probabilities of shape {probabilities.shape} do not fit labels of shape "
            f"{labels.shape} and {len(classes)} classes"
        )
    if not np.isin(labels, range(len(classes) + 1)).all():
        raise InputError(f"labels must be whole numbers from 0 to {len(classes)}")
    probabilities, labels = probabilities[labels > 0], labels[labels > 0]
    if not np.isfinite(probabilities).all():
        raise InputError("a probability is not finite")
    chosen = (probabilities.argmax(-1) + 1) * probabilities.any(-1)
    return {
        name: _class_scores(probabilities[:, n - 1].astype(float), chosen == n, labels == n)
        for n, name in enumerate(classes, 1)
    }
