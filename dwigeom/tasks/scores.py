"""How good a deformation or a segmentation is, whichever program made it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dwigeom.anatomy import DEEP, TISSUES
from dwigeom.datasets import Subject
from dwigeom.geometry import Grid, sample
from dwigeom.io import Image, InputError, Scan
from dwigeom.signal import fit_tensors, fractional_anisotropy, principal_direction
from dwigeom.signal.mask import masked
from dwigeom.signal.tensors import eigensystem
from dwigeom.warp import Deformation
from dwigeom.warp.deformation import determinant
from dwigeom.warp.lifted import Carry, lifted, tract_alignment

Scores = dict[str, float | None]


def _erode(mask: np.ndarray) -> np.ndarray:
    padded = np.pad(mask, 1)
    for axis in range(3):
        for shift in (-1, 1):
            mask = mask & np.roll(padded, shift, axis)[1:-1, 1:-1, 1:-1]
    return mask


def _looks(given: Scan | Image, device: torch.device) -> Tensor:
    """Return a scan's tensors (X, Y, Z, 3, 3), or an image's values (X, Y, Z) from 0 to 1."""
    if isinstance(given, Scan):
        return fit_tensors(given, device=device)
    return torch.as_tensor(given.scaled(), device=device)


class Scorer:
    """Scores deformations between one pair, fitting their tensors once. An image has none."""

    def __init__(self, moving: Scan | Image, fixed: Scan | Image, device: torch.device) -> None:
        if isinstance(fixed, Scan):
            fixed = masked(fixed)[0]
        core = _erode(_erode(mask := fixed.brain))  # a mask's rim is partly skull or air
        self.region = torch.tensor(np.array(core if core.any() else mask, order="C"), device=device)
        self.fixed = _looks(fixed, device)
        self.moving = _looks(replace(moving, mask=None), device)
        self.moving_grid = Grid.of(moving)

    def __call__(self, deformation: Deformation) -> Scores:
        if deformation.grid.shape != self.region.shape:
            raise InputError(
                f"the deformation is on a grid of {deformation.grid.shape}, "
                f"but the fixed scan on one of {tuple(self.region.shape)}"
            )
        index = self.region.nonzero().unbind(1)
        points, jacobian = deformation.positions[index].float(), deformation.jacobian()[index]
        voxels = self.moving_grid.voxels(points)
        last = voxels.new_tensor(self.moving_grid.shape) - 1
        seen = ((voxels > -1e-3) & (voxels < last + 1e-3)).all(1) & jacobian.sum((1, 2)).isfinite()
        jacobian = jacobian[seen].float()
        volume = determinant(jacobian)
        many = len(volume) > 1
        figures: dict[str, Tensor | float] = {
            "angle": torch.nan,
            "fa_corr": torch.nan,
            "folded": 100 * (volume <= 0).float().mean(),
            "sdlogj": volume.clamp_min(1e-3).log().std() if many else torch.nan,
            "covered": seen.float().mean(),
        }
        if self.fixed.ndim == self.moving.ndim == 5:
            ours = sample(self.moving, self.moving_grid, points[seen], outside="border")
            theirs = self.fixed[index][seen]
            fa = torch.stack([_anisotropy(ours), _anisotropy(theirs)])
            fibre = fa[1] > 0.4
            figures["angle"] = _angles(ours[fibre], theirs[fibre], jacobian[fibre]).median()
            figures["fa_corr"] = fa.corrcoef()[0, 1] if many else torch.nan
        return {k: float(v) if np.isfinite(float(v)) else None for k, v in figures.items()}


def _anisotropy(tensors: Tensor) -> Tensor:
    """Return FA after raising to zero the negative eigenvalues that noise makes."""
    fa = fractional_anisotropy(tensors)
    odd = (determinant(tensors) < 0) | (fa > 0.7)  # two negative eigenvalues give a high FA
    values = eigensystem(tensors[odd])[0].clamp_min(0)
    return fa.masked_scatter(odd, fractional_anisotropy(values.diag_embed()))


def _angles(moving: Tensor, fixed: Tensor, jacobian: Tensor) -> Tensor:
    """Return degrees between fixed fibres and moving fibres carried back by J⁻¹."""
    carried = torch.linalg.solve_ex(jacobian, principal_direction(moving)).result.nan_to_num()
    cosine = torch.cosine_similarity(carried, principal_direction(fixed)).abs()
    return cosine.clamp_max(1).arccos().rad2deg()


def mean_angle(found: Tensor, true: Tensor) -> float:
    """Return the mean degrees between unit axes (..., 3), wherever `true` is not zero."""
    cosines = (found * true).sum(-1)[true.any(-1)].abs()
    return float(cosines.clamp_max(1).arccos().rad2deg().mean())


def score_deformation(moving: Scan, fixed: Scan, deformation: Deformation) -> Scores:
    """Judge a pull-back from `fixed` into `moving` by tensors fitted to the untouched scans.

    The region is the fixed mask less two voxels of rim. A figure with no voxels behind it is None.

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
    found = dict[str, float]()
    for first in range(0, len(names), 12):  # a dozen at a time, to spare memory on large scans
        dozen = names[first : first + 12]
        ours, theirs = (
            torch.as_tensor(np.stack([masks[name] for name in dozen], -1))
            for masks in (moving, fixed)
        )
        ours, theirs = ours.to(positions), theirs.to(positions.device)
        near = sample(ours.amax(-1), grid, positions) > 0
        carried = sample(ours, grid, positions[near]) > 0.5
        sizes = carried.sum(0) + theirs.sum((0, 1, 2))
        found |= zip(dozen, (2 * (carried & theirs[near]).sum(0) / sizes).tolist(), strict=True)
    return {name: dice for name, dice in found.items() if not np.isnan(dice)}


def mean_of(scores: Mapping[str, float]) -> float | None:
    return float(np.mean(list(scores.values()))) if scores else None


def _grid(subject: Subject) -> Grid:
    return Grid.of(subject.scan)


def score_registration(moving: Subject, fixed: Subject, deformation: Deformation) -> Scores:
    """Return the figures of `score_deformation`, and two that the method cannot have seen.

    - `dice`: mean Dice over the bundles that both subjects have
    - `error_mm`: mean distance from `moving.truth` in the fixed mask. It means something only if
      `fixed` is the subject that `moving` is a copy of.

    Either is None if the subjects lack what it needs.
    """
    scores = score_deformation(moving.scan, fixed.scan, deformation)
    error = None
    if moving.truth is not None:
        positions = deformation.positions
        points = deformation.grid.points_like(positions)
        brain = torch.tensor(np.array(masked(fixed.scan)[1]), device=positions.device)
        truth = Deformation(moving.truth.positions.to(positions), moving.truth.grid)
        error = float((positions[brain] - truth(points[brain])).norm(dim=-1).nanmean())
    dice = mean_of(_overlaps(moving.bundles, fixed.bundles, _grid(moving), deformation))
    return {"dice": dice, "error_mm": error, **scores}


def score_anatomy(
    moving: Subject, fixed: Subject, deformation: Deformation, carry: Carry | None = None
) -> Scores:
    """Return those of these figures that both subjects have the annotations for.

    - `deep_dice`: mean Dice of the lateral ventricles, brain stem and six pairs of nuclei
    - `alignment`: mean cos² between the tracts' orientation maps, with zero where one misses
    - `tract_angle`: mean degrees between those maps, where both have the tract
    - `dice NAME`: Dice of each bundle

    Directions go through `carry`, such as `Registration.carry`, and by default by the Jacobian.
    """
    scores, grid = Scores(), _grid(moving)
    if moving.structures is not None and fixed.structures is not None:
        ours, theirs = (
            {str(n): np.equal(s, n) for n in DEEP} for s in (moving.structures, fixed.structures)
        )
        scores["deep_dice"] = mean_of(_overlaps(ours, theirs, grid, deformation))
    if names := [name for name in fixed.orientations if name in moving.orientations]:
        tensor = deformation.positions.new_tensor
        maps = ((tensor(moving.orientations[n]), tensor(fixed.orientations[n])) for n in names)
        found = tract_alignment(maps, grid, _grid(fixed), carry or lifted(deformation))
        for key, value in zip(("alignment", "tract_angle"), found, strict=True):
            scores[key] = float(value) if value.isfinite() else None
    bundles = _overlaps(moving.bundles, fixed.bundles, grid, deformation)
    return scores | {f"dice {name}": dice for name, dice in bundles.items()}


def _ranking(score: np.ndarray, positive: np.ndarray) -> Scores:
    """Return the area under the ROC curve and the average precision. Ties share a threshold."""
    if positive.all() or not positive.any():
        return {"auc": None, "average_precision": None}
    _, level = np.unique(-score, return_inverse=True)
    hits, misses = np.bincount(level, positive), np.bincount(level, ~positive)
    found = hits.cumsum()
    return {
        "auc": float(misses @ (found - hits / 2) / (hits.sum() * misses.sum())),
        "average_precision": float(hits @ (found / (hits + misses).cumsum()) / hits.sum()),
    }


def score_segmentation(
    probabilities: ArrayLike,
    labels: ArrayLike,
    classes: Sequence[str] = TISSUES,
) -> dict[str, Scores]:
    """Score each class of `probabilities` (..., C) against `labels` (...) from 1 to C.

    Voxels labelled 0 are not scored, and one whose probabilities are all 0 counts as missed.
    `dice` and `accuracy`, the share of a class's voxels that were found, judge the most probable
    class. `auc` and `average_precision` judge that class's probability against all the others. A
    figure is None where it is undefined.

    >>> scores = score_segmentation([[0.9, 0.1], [0.6, 0.4], [0.2, 0.8]], [1, 2, 2], ["a", "b"])
    >>> scores["b"]["accuracy"], scores["b"]["auc"]
    (0.5, 1.0)
    """
    probabilities, labels = (
        x.numpy(force=True) if isinstance(x, torch.Tensor) else np.asarray(x)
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
    scores, answered = {}, probabilities.any(-1)
    for index, name in enumerate(classes):
        true, chosen = labels == index + 1, answered & (probabilities.argmax(-1) == index)
        both, sizes = int((true & chosen).sum()), int(true.sum() + chosen.sum())
        scores[name] = {
            "dice": 2 * both / sizes if sizes else None,
            "accuracy": both / int(true.sum()) if true.any() else None,
            **_ranking(probabilities[:, index].astype(np.float64), true),
        }
    return scores
