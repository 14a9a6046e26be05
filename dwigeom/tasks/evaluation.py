"""`evaluate`: from weights to a table."""

import time
from collections.abc import Iterable, Mapping
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from dwigeom import models
from dwigeom.datasets import Cohort, Subject
from dwigeom.datasets.layouts import person_of
from dwigeom.datasets.subject import moved
from dwigeom.geometry import cube_group, rigid_motion
from dwigeom.io import InputError
from dwigeom.io.atomic import PathLike
from dwigeom.io.errors import refuse_doubtful, warn
from dwigeom.tasks.comparison import Comparison
from dwigeom.tasks.devices import choose_device
from dwigeom.tasks.scores import mean_angle, score_segmentation
from dwigeom.tasks.segmentation import Segmentation, segment
from dwigeom.tasks.training import Run
from dwigeom.training.examples import open_cohort
from dwigeom.training.recipe import parse_recipe
from dwigeom.training.windows import with_answers


def evaluate(
    run: Run | PathLike,
    *,
    data: PathLike | None = None,
    baselines: bool = True,
    mrregister: bool = False,
    deformations: Mapping[str, PathLike] | None = None,
    scans: PathLike | None = None,
    limit: int | None = None,
    allow_doubtful: bool = False,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> list[dict[str, Any]]:
    """Score a network on the test subjects of its recipe, starting from their raw scans.

    A row has the `subject`, the `method`, its figures, and the `seconds` that it took. For
    registration to the reference, they are those of `tasks.score_registration` and
    `tasks.score_anatomy`. For segmentation they are the overall `accuracy` and those of
    `tasks.score_segmentation`, as "dice white".
    For fibres there is the mean `angle` in degrees.

    Args:
        run: a run, its folder, a weights file, or the name of shipped weights.
        data: an HCP or BIDS folder to use in place of the recipe's source.
        baselines: also score "affine" and "pairwise", which are not trained; or for the others
            "turned", which is the network on the scan under a rotation of the cube.
        mrregister: for registration, also score MRtrix3's pipeline, if that is installed. It takes
            minutes for each subject, and its warps are cached.
        deformations: other programs' results, by name: folders that hold SUBJECT.nii.gz or
            SUBJECT/deformation.nii.gz.
        scans: write each warped scan to this folder, as METHOD/SUBJECT/dwi.nii.gz. Once TractSeg
            has segmented them, another call gives their `segmented_dice`.
        limit: score only this many subjects.
        allow_doubtful: score subjects that have the names of those it was trained on.
        device: by default CUDA if there is one, else the CPU.
        progress: show a progress bar.
    """
    model = run.model if isinstance(run, Run) else models.load(run)
    device = choose_device(device)
    if "recipe" not in model.provenance:
        raise InputError(
            f"{run}: was not made by `train`, so it has no recipe and no test subjects"
        )
    recipe = parse_recipe(model.provenance["recipe"], run)
    if recipe.data.source == "scan" and data is None:
        raise InputError(f"{run}: was trained on one scan; pass --data with a folder to test on")
    cohort = open_cohort(recipe, data)
    names = cohort.test[:limit]
    if not names:
        raise InputError(f"{run}: its recipe sets no test subjects aside")
    refuse_doubtful(run, _leaks(names, model.provenance), allow_doubtful)
    if model.provenance.get("files", cohort._digest) != cohort._digest:
        warn(
            f"{run}: was trained on other files, so these may not be the test subjects it set aside"
        )

    registers = isinstance(model, models.RegistrationNetwork)
    if not registers and (deformations or scans):
        raise InputError(f"{model.name} {model.job}, so it has no deformations or warped scans")
    bar = tqdm(names, "evaluating", disable=not progress, unit="subject")
    if not registers:
        return _score_voxels(model, cohort, bar, baselines, device)
    comparison = Comparison(cohort, device, scans)
    methods = comparison.ours(model, baselines)
    if mrregister:
        methods |= comparison.mrtrix()
    for method, folder in (deformations or {}).items():
        if method in methods:
            raise InputError(f"{folder}: give it another name, as the table has {method} already")
        methods[method] = comparison.saved(method, folder, names)
    rows = [row for name in bar for row in comparison.rows(name, methods)]
    empty = dict.fromkeys(key for row in rows for key in row)  # a subject may lack an annotation
    return [empty | row for row in rows]


def _leaks(names: Iterable[str], provenance: dict[str, Any]) -> list[str]:
    subjects = provenance.get("subjects", {})
    used = [subjects.get("reference", ""), *subjects.get("train", ())]
    people = set(map(person_of, (*used, *subjects.get("validation", ()))))
    seen = ", ".join(name for name in names if person_of(name) in people)
    return [f"subjects with these names were used in training: {seen}"] * bool(seen)


def _score_voxels(
    model: Any, cohort: Cohort, names: Iterable[str], baselines: bool, device: torch.device
) -> list[dict[str, Any]]:
    rotations = cube_group()[1:]  # all but the identity
    turns = np.random.default_rng(0).permutation(rigid_motion(rotations).numpy())
    rows = []
    for number, name in enumerate(names):
        subject = cohort[name]
        if subject.tissue is None:
            raise InputError(f"{name}: has no tissue labels to score against")
        poses = {model.name: subject}
        if baselines:
            poses["turned"] = moved(subject, turns[number % len(turns)])
        for method, posed in poses.items():
            start = time.perf_counter()
            if isinstance(model, models.SegmentationNetwork):
                result = segment(posed.scan, model=model, allow_doubtful=True, device=device)
                seconds = time.perf_counter() - start
                scores = _segmentation_scores(result, subject.tissue)
            else:
                scores = {"angle": _fibre_angle(deepcopy(model).to(device), posed)}
                seconds = time.perf_counter() - start
            rows.append({"subject": name, "method": method, **scores, "seconds": seconds})
    return rows


def _fibre_angle(model: Any, subject: Subject) -> float:
    scan, truth = with_answers(model, subject)
    samples = model.features(scan)
    truth = truth.to(samples.values)
    return mean_angle(model.predict(samples, truth.any(-1)), truth)


def _segmentation_scores(result: Segmentation, tissue: np.ndarray) -> dict[str, float | None]:
    """Score the mask's voxels that have a true label. One that is called background is wrong."""
    truth = tissue * result.scan.brain
    correct = result.labels == truth
    columns: dict[str, float | None] = {"accuracy": float(correct[truth > 0].mean())}
    for class_name, scores in score_segmentation(
        result.probabilities, truth, result.classes
    ).items():
        for score, value in scores.items():
            columns[f"{score} {class_name}"] = value
    return columns
