"""One score for every registration method, and one for segmentation, on annotated subjects."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike

from dwigeom.datasets import Subject
from dwigeom.geometry import Grid, sample
from dwigeom.io import InputError
from dwigeom.models.segmenter import TISSUES
from dwigeom.signal.mask import masked
from dwigeom.tasks.scores import Scores, score_deformation
from dwigeom.warp import Deformation


def _bundle_dice(moving: Subject, fixed: Subject, deformation: Deformation) -> float | None:
    grid, positions = Grid(moving.scan.data.shape, moving.scan.affine), deformation.positions
    names = [name for name in fixed.bundles if name in moving.bundles]
    overlaps = []
    for first in range(0, len(names), 12):  # a dozen at a time, to spare memory on large scans
        ours, theirs = (
            torch.as_tensor(np.stack([s.bundles[name] for name in names[first : first + 12]], -1))
            for s in (moving, fixed)
        )
        ours, theirs = ours.to(positions), theirs.to(positions.device)
        near = sample(ours.amax(-1), grid, positions) > 0
        carried = sample(ours, grid, positions[near]) > 0.5
        sizes = carried.sum(0) + theirs.sum((0, 1, 2))
        overlaps += (2 * (carried & theirs[near]).sum(0) / sizes)[sizes > 0].tolist()
    return float(np.mean(overlaps)) if overlaps else None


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
        points = deformation.grid.points(dtype=positions.dtype, device=positions.device)
        brain = torch.tensor(np.array(masked(fixed.scan)[1]), device=positions.device)
        truth = Deformation(moving.truth.positions.to(positions), moving.truth.grid)
        error = float((positions[brain] - truth(points[brain])).norm(dim=-1).nanmean())
    return {"dice": _bundle_dice(moving, fixed, deformation), "error_mm": error, **scores}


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

    Voxels labelled 0 are not scored. `dice` and `accuracy`, the share of a class's voxels that
    were found, judge the most probable class. `auc` and `average_precision` judge that class's
    probability against all the others. A figure is None where it is undefined.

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
    scores = {}
    for index, name in enumerate(classes):
        true, chosen = labels == index + 1, probabilities.argmax(-1) == index
        both, sizes = int((true & chosen).sum()), int(true.sum() + chosen.sum())
        scores[name] = {
            "dice": 2 * both / sizes if sizes else None,
            "accuracy": both / int(true.sum()) if true.any() else None,
            **_ranking(probabilities[:, index].astype(np.float64), true),
        }
    return scores
