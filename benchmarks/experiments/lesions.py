"""The learning curves of Müller et al., with real lesion masks in the twenty people.

A run's name is METHOD-SCANS-SEED. With DWIGEOM_PROFILE=full it uses the scans in DWIGEOM_LESIONS.
"""

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

import dwigeom
from benchmarks.common.harness import Row
from benchmarks.common.scores import count_weights
from benchmarks.common.study import PROFILE, Job, Study, Tables
from dwigeom import datasets, signal, tasks

SCANS, SEEDS = (1, 4, 16) if PROFILE != "full" else (1, 4, 10, 38), range(3)
HELD_OUT = {"validation": 6, "test": 8} if PROFILE != "full" else {}  # all of their masks
Variants = list[tuple[Row, Row]]  # changes to the model and to its training
# Each run trains every variant of its method, and keeps the most precise on the validation scans.
CNNS: Variants = [
    ({}, {}),
    ({"widths": (16,) * 5, "directions": 12}, {"learning_rate": 3e-3}),
    ({}, {"epochs": 10, "examples": 15}),  # on few scans, longer runs learn them by heart
    ({}, {"examples": 400}),  # turned heads are slow to learn
]
VARIANTS: dict[str, Variants] = {
    "pq-tensor-field": [({}, {"epochs": 8})],
    "lesion-cnn": CNNS,
    "augmented-cnn": CNNS,
}
Rule = Callable[[datasets.Subject], np.ndarray]


@cache
def held_out(split: str) -> list[Any]:
    """All runs are judged on the same scans."""
    cohort = tasks.open_cohort(tasks.load_recipe("pq-tensor-field").changed(data=HELD_OUT))
    return [cohort[name] for name in getattr(cohort, split)]


def pooled(rule: Rule, split: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the score of each brain voxel of a split's scans, and whether it is a lesion."""
    scores = [rule(subject)[subject.tissue > 0] for subject in held_out(split)]
    labels = [subject.tissue[subject.tissue > 0] for subject in held_out(split)]
    return np.concatenate(scores), np.concatenate(labels) == 2


def judged(margin: np.ndarray, truth: np.ndarray) -> Row:
    found = tasks.score_segmentation(np.c_[0 * margin, margin], truth + 1, ("other", "lesion"))
    return {key: found["lesion"][key] for key in ("auc", "average_precision", "dice")}


def tested(rule: Rule, seen: np.ndarray, known: np.ndarray) -> Row:
    """The threshold for Dice is the best one for the validation voxels, `seen` and `known`."""
    order = np.argsort(-seen)
    dice = 2 * known[order].cumsum() / (known.sum() + np.arange(1, len(order) + 1))
    unseen, truth = pooled(rule, "test")
    return judged(unseen - seen[order[dice.argmax()]], truth)


def probability(model: Any, subject: datasets.Subject) -> np.ndarray:
    return dwigeom.segment(subject.scan, model=model, allow_doubtful=True).probabilities[..., 1]


def network(method: str, scans: int, seed: int, folder: Path) -> Tables:
    base = tasks.load_recipe("lesion-cnn" if method.endswith("cnn") else method)
    data = HELD_OUT | {"train": scans, "seed": seed, "turned": method == "augmented-cnn"}
    trained = []
    for number, (model, training) in enumerate(VARIANTS[method] if HELD_OUT else [({}, {})]):
        recipe = base.changed(model=model, data=data, training=training | {"seed": seed})
        run = dwigeom.train(recipe, folder / str(number))
        trained.append((run.model, pooled(partial(probability, run.model), "validation")))
    best, validation = max(trained, key=lambda pair: judged(*pair[1])["average_precision"])
    facts = {"method": method, "scans": scans, "seed": seed, "weights": count_weights(best)}
    return {"rows": [facts | tested(partial(probability, best), *validation)]}


def thresholds(_: Path) -> Tables:
    def diffusivity(subject: datasets.Subject) -> np.ndarray:
        return 1000 * signal.mean_diffusivity(signal.fit_tensors(subject.scan)).numpy()

    values, known = pooled(diffusivity, "validation")
    rules: dict[str, Rule] = {
        "diffusivity threshold": diffusivity,
        "diffusivity band": lambda subject: -abs(diffusivity(subject) - np.median(values[known])),
    }
    found = {name: tested(rule, *pooled(rule, "validation")) for name, rule in rules.items()}
    return {"rows": [{"method": name, **row} for name, row in found.items()]}


def main() -> None:
    study, jobs = Study("lesions", __doc__), dict[str, Job](thresholds=thresholds)
    for seed, scans, method in product(SEEDS, SCANS, VARIANTS):
        jobs[f"{method}-{scans}-{seed}"] = partial(network, method, scans, seed)
    study.do(study.choose(jobs))
    study.conclude({})


if __name__ == "__main__":
    main()
