"""What symmetry buys: plain, augmented and equivariant networks, on upright and turned heads.

A run's name is TASK-KIND-PEOPLE-SEED, as in fibres-equivariant-1-0. With DWIGEOM_PROFILE=full it
uses HCP, whose turned heads are interpolated.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import torch
from torch import Tensor

import dwigeom
from benchmarks.common.scores import column, count_weights
from benchmarks.common.study import PROFILE, Study, Tables
from dwigeom import datasets, geometry, signal, tasks
from dwigeom.datasets.fibres import fibre_task
from dwigeom.models.voxelwise import Samples
from dwigeom.tasks.devices import choose_device
from dwigeom.tasks.scores import mean_angle

MODELS = {
    "tissue": {"plain": "tissue-cnn", "equivariant": "tissue-tensor-field"},
    "fibres": {"plain": "fibre-cnn", "equivariant": "fibre-tensor-field"},
}
KINDS, PEOPLE, SEEDS = ("plain", "augmented", "equivariant"), (1, 3, 13), (0, 1, 2)
RATES = (0.001, 0.003, 0.01, 0.03)  # searched with 3 people and seed 0
BUDGETS = (1 / 16, 1 / 4, 3)  # times the recipe's steps, with all the people and seed 0
ANGLES = (15, 30, 45, 60, 90, 180)  # for the networks that learn from one person
BLURS = (0.0, 1.0, 1.25, 1.5, 1.75, 2.0, 2.5)  # mm
REAL_SNR = {"as it is": np.inf, "with added noise": 12.0}

# Each scan is named by its split, its person, its number, and its angle: None for any rotation.
Place = tuple[str, str, int, int | None]


def recipe_of(task: str, kind: str, people: int = 1, seed: int = 0) -> tasks.Recipe:
    base = tasks.load_recipe(MODELS[task].get(kind, MODELS[task]["plain"]))
    data = {"train": people, "seed": seed, "turned": kind == "augmented"}
    return base.changed(data=data, training={"seed": seed})


@cache
def task_of(task: str) -> Any:
    """All runs are judged on the same scans, and all kinds of network have the same input."""
    return tasks.open_task(recipe_of(task, "plain"))


def places(task: str, split: str, angle: int | None, scans: int = 2) -> Iterator[Place]:
    for number, name in enumerate(getattr(task_of(task).cohort, split) * scans):
        yield split, name, 1000 + number, angle


def subject_at(task: str, place: Place) -> datasets.Subject:
    """Scans of one number have one contrast and one level of noise, whatever their angle."""
    split, name, number, angle = place
    if split == "real":
        sample = datasets.sample(fallback=False)
        sample = replace(sample, tissue=dwigeom.segment(sample.scan).labels)
        return fibre_task(sample, snr=REAL_SNR[name])
    rotation = geometry.random_rotations(1, seed=number, dtype=torch.float64)[0]
    if angle is not None:  # about an axis that is itself random
        rotation = geometry.rotation_matrix(np.radians(angle) * rotation[0])
    return task_of(task).cohort.rescan(name, geometry.rigid_motion(rotation).numpy(), number)


def with_target(task: str, place: Place) -> tuple[dwigeom.Scan, Tensor]:
    return task_of(task).with_target(task_of(task).model, subject_at(task, place))


def prepare(task: str, place: Place) -> tuple[Samples, Tensor]:
    scan, target = with_target(task, place)
    return task_of(task).model.features(scan), target


prepared = cache(prepare) if PROFILE == "quick" else prepare  # HCP's scans would fill the memory


def score(task: str, model: Any, where: Iterable[Place]) -> float:
    """Return the mean Dice of the four tissues, or the mean angle in degrees."""
    like, scores = model.like, []
    for place in where:
        samples, target = prepared(task, place)
        samples = Samples(*(part.to(like.device) for part in vars(samples).values()))
        known = target > 0 if task == "tissue" else target.any(-1)
        found = model.predict(samples, known.to(like.device)).cpu()
        if task == "tissue":
            scores.append(mean(column(tasks.score_segmentation(found, target).values(), "dice")))
        else:
            scores.append(mean_angle(found, target))
    return mean(scores)


def judge(task: str, kind: str, recipe: tasks.Recipe, split: str, folder: Path) -> tuple[Any, list]:
    """Train, and return the network with its rows for upright and for turned heads."""
    run = dwigeom.train(recipe, folder)
    model = run.model.to(choose_device(None))
    facts = {
        "task": task,
        "kind": kind,
        "model": model.name,
        "people": recipe.data.train,
        "seed": recipe.training.seed,
        "rate": recipe.training.learning_rate,
        "steps": run.log[-1]["step"],
        "weights": count_weights(model),
        "seconds": run.log[-1]["seconds"],
    }
    return model, [
        facts | {"turned": angle is None, "score": score(task, model, places(task, split, angle))}
        for angle in (0, None)
    ]


def search(task: str, kind: str, rate: float, folder: Path) -> Tables:
    recipe = recipe_of(task, kind, 3).changed(training={"learning_rate": rate})
    return {"search": judge(task, kind, recipe, "validation", folder)[1]}


def best_rate(tables: Tables, task: str, kind: str) -> float:
    """Upright and turned validation scans count alike."""
    scores = partial(column, tables["search"], "score", task=task, kind=kind)
    best = max if task == "tissue" else min
    return best(RATES, key=lambda rate: mean(scores(rate=rate)))


def main_run(task: str, kind: str, people: int, seed: int, rate: float, folder: Path) -> Tables:
    recipe = recipe_of(task, kind, people, seed).changed(training={"learning_rate": rate})
    model, rows = judge(task, kind, recipe, "test", folder)
    facts = {key: rows[0][key] for key in ("task", "kind", "people", "seed")}
    tables: Tables = {"rows": rows}
    if people == 1:
        tables["angles"] = [
            facts | {"angle": angle, "score": score(task, model, places(task, "test", angle, 1))}
            for angle in (0, *ANGLES)
        ]
    if task == "fibres":
        tables["real"] = [
            facts | {"scan": name, "score": score(task, model, [("real", name, 0, 0)])}
            for name in REAL_SNR
        ]
    return tables


def budget_run(task: str, kind: str, share: float, rate: float, folder: Path) -> Tables:
    base = recipe_of(task, kind, max(PEOPLE))
    examples = round(share * base.training.epochs * (base.training.examples or 0))
    recipe = base.changed(training={"learning_rate": rate, "epochs": 1, "examples": examples})
    return {"budgets": judge(task, kind, recipe, "test", folder)[1]}


def fit_angles(where: Iterable[Place]) -> dict[float, float]:
    """Score a tensor fit after each of `BLURS`, on the very voxels that the networks get."""
    angles = []
    for place in where:
        scan, target = with_target("fibres", place)
        grid, known = geometry.Grid.of(scan), target.any(-1)
        blurred = (signal.smooth(torch.tensor(scan.data), grid, blur).numpy() for blur in BLURS)
        fits = (signal.fit_tensors(replace(scan, data=data))[known] for data in blurred)
        angles.append([mean_angle(signal.principal_direction(x), target[known]) for x in fits])
    return dict(zip(BLURS, np.mean(angles, 0).tolist(), strict=True))


def tensor_fits(_: Path) -> Tables:
    tried = fit_angles([*places("fibres", "validation", 0), *places("fibres", "validation", None)])
    blurs = {"tensor fit": 0.0, "smoothed fit": min(tried, key=tried.__getitem__)}
    rows, real = [], []
    for angle in (0, None):
        found = fit_angles(places("fibres", "test", angle))
        for kind, blur in blurs.items():
            rows.append({"kind": kind, "blur": blur, "turned": angle is None, "score": found[blur]})
    for name in REAL_SNR:
        found = fit_angles([("real", name, 0, 0)])
        real += [{"kind": kind, "scan": name, "score": found[blur]} for kind, blur in blurs.items()]
    return {"baselines": rows, "real": real}


def main() -> None:
    study = Study("symmetry", __doc__)
    searches, waiting = dict[str, partial](), {}  # the others wait for their learning rate
    for task, kind in product(MODELS, KINDS):
        for rate in RATES:
            searches[f"{task}-{kind}-rate-{rate}"] = partial(search, task, kind, rate)
        for people, seed in product(PEOPLE, SEEDS):
            waiting[f"{task}-{kind}-{people}-{seed}"] = partial(main_run, task, kind, people, seed)
        for share in BUDGETS:
            waiting[f"{task}-{kind}-budget-{share:g}"] = partial(budget_run, task, kind, share)
    first = searches | {"fibres-fits": tensor_fits}

    chosen = study.choose(first | waiting)
    later = {name: waiting[name] for name in chosen if name in waiting}
    searched = {row["run"] for row in study.tables.get("search", [])}
    needed = {job.args[:2] for job in later.values()}
    missing = [name for name in searches.keys() - searched if searches[name].args[:2] in needed]
    study.do({name: job for name, job in first.items() if name in chosen or name in missing})
    rates = {pair: best_rate(study.tables, *pair) for pair in needed}
    study.do({name: partial(job, rates[job.args[:2]]) for name, job in later.items()})
    study.conclude({})


if __name__ == "__main__":
    main()
