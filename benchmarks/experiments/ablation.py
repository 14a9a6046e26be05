"""The tables of Liu's thesis, on the twenty people. With DWIGEOM_PROFILE=full, on HCP.

A run's name ends in its seed. The run escnn-0 needs the environment of `make escnn`.
"""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from statistics import mean
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor

import dwigeom
from benchmarks.common.harness import Row
from benchmarks.common.scores import column, count_weights
from benchmarks.common.study import PROFILE, Study, Tables
from dwigeom import datasets, geometry, tasks
from dwigeom.models.segmentation import baselines
from dwigeom.models.voxelwise import Samples
from dwigeom.tasks.devices import choose_device
from dwigeom.tasks.learning.voxelwise import SegmentationTask

SEEDS, BVALS = (0, 1, 2), (1000, 2000, 3000)
OWN: Row = {"interpolate": False}
Methods = dict[str, tuple[str, Row]]  # each has a recipe's name, and changes to its model
SMALL: Methods = {
    **{f"{kind}-small": (f"{kind}-small", {}) for kind in ("so3", "decoupled", "se3-part", "se3")},
    "cnn-small": ("cnn-small", {}),
    "cnn-small-own": ("cnn-small", OWN),
    "cnn-small-own-uncentred": ("cnn-small", OWN),
    "rotated-cnn-own": ("rotated-cnn", OWN),
    "rotated-cnn-12-own": ("rotated-cnn", OWN | {"kernels": "vertex"}),
}
LARGE: Methods = {
    **{f"{kind}-large": (f"{kind}-large", {}) for kind in ("so3", "decoupled", "se3-part", "se3")},
    "cnn-large": ("cnn-large", {}),
    "cnn-large-own": ("cnn-large", OWN),
    "cnn-large-own-uncentred": ("cnn-large", OWN),
    "escnn": ("escnn", {}),
}
LONG: Methods = {f"cnn-{size}-own-long": (f"cnn-{size}", OWN) for size in ("small", "large")}
LONGER = 10  # times the steps of the others
ONE_VOXEL: Methods = {  # those of Table 4.1, and the spherical CNN of Table 5.3
    "bundle": ("bundle", {}),
    "bundle-hidden": ("bundle", {"hidden": (30,)}),
    "linear": ("mlp", {"hidden": ()}),
    "mlp": ("mlp", {}),
    "s2cnn": ("s2cnn", {}),
}
# Table 5.4 keeps so many voxels of 1.25 mm of CSF, the nuclei, white and grey matter.
THINNED = {f"{n}k": (5000, 30_000, 1000 * n, 1000 * n) for n in (200, 150, 75)}
FEWEST = (500, 50, 5)  # voxels of each class


def recipe_of(
    method: str, seed: int = 0, b: int = 1000, scans: int | None = None, cut: str = "all"
) -> tasks.Recipe:
    """With the defaults, a method that is a model's name has that model's own recipe."""
    if method == "pq-tensor-field":  # its own recipe is for lesions, so it borrows the others'
        base = recipe_of("se3-small", seed, scans=scans)
        shared = {key: base.model[key] for key in ("classes", "voxel_size", "alpha", "standardise")}
        return tasks.load_recipe(replace(base, model={"name": method, "size": 3, **shared}))
    name, changes = (SMALL | LARGE | LONG | ONE_VOXEL)[method]
    base, voxels = tasks.load_recipe(name), None
    if cut in THINNED:
        share = (1.25 / base.model["voxel_size"]) ** 3
        voxels = tuple(max(round(share * count), 1) for count in THINNED[cut])
    elif cut != "all":
        voxels = (int(cut),) * 4
    data = {"seed": seed, "train": scans or base.data.train, "voxels": voxels}
    epochs = base.training.epochs * (LONGER if method in LONG else 1)
    model, training = changes | {"bvals": (b,)}, {"seed": seed, "epochs": epochs}
    return tasks.load_recipe(base.changed(model=model, data=data, training=training))


def held_out_subject(b: int, scans: int, number: int) -> datasets.Subject | None:
    """All runs are judged on the same scans: those that even a run on so many has not seen."""
    cohort = tasks.open_cohort(recipe_of("bundle", b=b, scans=scans))
    return cohort[cohort.test[number]] if number < len(cohort.test) else None


cached_subject = cache(held_out_subject) if PROFILE == "quick" else held_out_subject


def held_out_subjects(b: int, scans: int) -> Iterator[datasets.Subject]:
    number = 0
    while subject := cached_subject(b, scans, number):
        yield subject
        number += 1


def blocks(wanted: Tensor, seed: int) -> Tensor:
    """Cut the wanted voxels into 24 equal blocks, and number them at random from 1."""
    parts = [wanted.nonzero()]
    for axis, count in enumerate((2, 4, 3)):
        ordered = (part[part[:, axis].argsort(stable=True)] for part in parts)
        parts = [piece for part in ordered for piece in part.tensor_split(count)]
    numbers = torch.zeros_like(wanted, dtype=torch.long)
    for number, part in zip(np.random.default_rng(seed).permutation(24), parts, strict=True):
        numbers[part.unbind(1)] = int(number) + 1
    return numbers


def reading(model: Any, tables: list[Tensor], turn: Tensor) -> Tensor:
    """Return how a network reads a signal that has turned under a fixed gradient table."""
    if model.options.get("interpolate", True):
        return model.reading([table @ turn.T for table in tables])
    nearest = (tables[0] @ turn.T @ tables[0].T).abs().argmax(0)
    return model.reading(tables)[..., nearest]


def predict(model: Any, scan: dwigeom.Scan, wanted: Tensor, turn: str, seed: int) -> Tensor:
    """Give each block's windows another of the cube's rotations, or all of them one: "scan"."""
    samples, tables = model.features(scan), model.tables(scan)
    if turn == "none":
        return model.predict(samples, wanted)
    numbers = wanted * (2 + 7 * seed % 23) if turn == "scan" else blocks(wanted, seed)
    rotations, out = geometry.cube_group(device=wanted.device), samples.values.new_zeros(())
    for number in numbers[wanted].unique():
        rotation, same = rotations[number - 1], rotations[0]
        of_voxels = same if turn == "signal" else rotation
        matrix = reading(model, tables, same if turn == "voxels" else rotation)
        index, part = (
            geometry.rotate_volume(volume.double(), of_voxels.double()).round().long()
            for volume in (samples.index, numbers == number)
        )
        found = model.predict(Samples(index, samples.values, matrix), part > 0)
        out = out + geometry.rotate_volume(found, of_voxels.T)
    return out


def scores(probabilities: Tensor, labels: Tensor) -> Row:
    right = (probabilities.argmax(-1) + 1 == labels)[labels > 0]
    row: Row = {"accuracy": float(right.float().mean())}
    for name, own in tasks.score_segmentation(probabilities, labels).items():
        row |= {f"{key} {name}": own[key] for key in ("dice", "accuracy")}
    return row


def scored(trained: tasks.Run, method: str, cut: str, turns: list[str], most: int) -> Tables:
    """Return a row for each way of turning. No method learnt from over `most` scans."""
    recipe = trained.model.provenance["recipe"]
    model, b = trained.model.to(device := choose_device(None)), int(recipe["model"]["bvals"][0])
    found: dict[str, list] = {turn: [] for turn in turns}
    for number, subject in enumerate(held_out_subjects(b, most)):
        scan, labels = SegmentationTask.with_target(model, subject)
        for turn in turns:
            probabilities = predict(model, scan, labels.to(device) > 0, turn, number)
            found[turn].append(scores(probabilities.cpu(), labels))
    facts = {
        "method": method,
        "b": b,
        "scans": recipe["data"]["train"],
        "voxels": cut,
        "seed": recipe["training"]["seed"],
        "steps": trained.log[-1]["step"],
        "weights": count_weights(model),
    }
    rows = [
        facts | {"turn": turn} | {key: mean(column(own, key)) for key in own[0]}
        for turn, own in found.items()
    ]
    return {"rows": rows}


def start(
    method: str, seed: int, folder: Path, b: int = 1000, scans: int = 1, cut: str = "all"
) -> Tables:
    # Without our own start, a convolution keeps the weights that torch draws for it.
    uncentred = mock.patch.object(baselines, "start_near_the_middle")
    with uncentred if "uncentred" in method else nullcontext():
        trained = dwigeom.train(recipe_of(method, seed, b, scans, cut), folder)
    turns = ["none"]
    if method not in ONE_VOXEL:
        turns += ["both", "voxels", "signal", "scan"] if "cnn-" in method else ["both"]
    elif (b, cut, scans) == (1000, "all", 1):
        turns.append("both")
    return scored(trained, method, cut, turns, 10)


def main() -> None:
    study = Study("ablation", __doc__)
    once = (*LARGE, *LONG, "pq-tensor-field")
    jobs = {f"{method}-0": partial(start, method, 0) for method in once}
    for seed in SEEDS:
        jobs |= {f"{method}-{seed}": partial(start, method, seed) for method in SMALL}
        for method, b in product(ONE_VOXEL, BVALS):
            jobs[f"{method}-b{b}-{seed}"] = partial(start, method, seed, b=b)
        for method in list(ONE_VOXEL)[:4]:
            jobs[f"{method}-ten-scans-{seed}"] = partial(start, method, seed, scans=10)
        for cut, b in (*product(THINNED, BVALS), *product(map(str, FEWEST), BVALS[:1])):
            jobs[f"bundle-b{b}-{cut}-{seed}"] = partial(start, "bundle", seed, b=b, cut=cut)
    study.do(study.choose(jobs))
    study.conclude({})


if __name__ == "__main__":
    main()
