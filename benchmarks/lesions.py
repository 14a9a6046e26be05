"""The learning curves of Müller et al. on simulated lesions, over three seeds. It resumes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from harness import RUNS, conclude, kept, options, show

import dwigeom
from dwigeom import datasets, models, signal, tasks

SCANS, SEEDS = (1, 4, 16), range(3)
# Each run trains every variant of its method, and keeps the most precise on the validation brains.
VARIANTS = {
    "pq-tensor-field": [({}, {"epochs": 8})],
    "lesion-cnn": [
        ({}, {}),
        ({"widths": [16] * 5, "directions": 12}, {"learning_rate": 3e-3}),
        ({}, {"epochs": 10, "examples": 15}),  # on few scans, longer runs learn them by heart
    ],
}


def judge(score: Callable, validation: list, test: list) -> dict[str, float]:
    """Pool the test brains. The threshold for Dice is the best one on the validation brains."""
    (seen, known), (unseen, truth) = (
        [np.concatenate([f(s)[s.scan.mask] for s in part]) for f in (score, lambda s: s.lesions)]
        for part in (validation, test)
    )
    order = np.argsort(-seen)
    dice = 2 * known[order].cumsum() / (known.sum() + np.arange(1, len(order) + 1))
    margin = unseen - seen[order[dice.argmax()]]
    found = tasks.score_segmentation(np.c_[0 * margin, margin], truth + 1, ("other", "lesion"))
    return {key: found["lesion"][key] for key in ("auc", "average_precision", "dice")}


def network(method: str, scans: int, seed: int, held: list[list]) -> dict:
    base, trained = tasks.load_recipe(f"{method}-quick"), []
    for n, (model, training) in enumerate(VARIANTS[method]):
        recipe = replace(
            base,
            model=base.model | model,
            data=replace(base.data, train=scans, seed=seed),
            training=replace(base.training, seed=seed, **training),
        )
        trained.append(dwigeom.train(recipe, RUNS / f"lesions/{method}-{scans}-{seed}-{n}").model)

    def scores(model: models.Network, test: list) -> dict[str, float]:
        return judge(
            lambda s: dwigeom.segment(s.scan, model=model).probabilities[..., 1], held[0], test
        )

    best = max(
        trained, key=lambda model: len(trained) == 1 or scores(model, held[0])["average_precision"]
    )
    return {"weights": sum(p.numel() for p in best.parameters()), **scores(best, held[1])}


def thresholds(held: list[list]) -> dict[str, dict]:
    def diffusivity(subject: datasets.Subject) -> np.ndarray:
        return 1000 * signal.mean_diffusivity(signal.fit_tensors(subject.scan)).numpy()

    typical = np.median(np.concatenate([diffusivity(s)[s.lesions] for s in held[0]]))
    rules = {
        "diffusivity threshold": diffusivity,
        "diffusivity band": lambda s: -abs(diffusivity(s) - typical),
        "threshold in the true white matter": lambda s: diffusivity(s) * (s.tissue == 3),
    }
    return {name: judge(rule, *held) for name, rule in rules.items()}


def main() -> None:
    record, rows, base = options(__doc__).record, [], tasks.load_recipe("lesion-cnn-quick")
    # Every seed is judged on the same test brains, and has its own to train and validate on.
    sizes = {"train": 1, "validation": base.data.validation, "test": base.data.test}
    make = partial(
        datasets.simulated_cohort, **sizes, voxel_size=base.model["voxel_size"], lesions=True
    )
    test = [make()[name] for name in make().test]
    for seed in SEEDS:
        held = [[make(seed=seed)[name] for name in make(seed=seed).validation], test]
        rows += [{"method": name, "seed": seed, **row} for name, row in thresholds(held).items()]
        for scans in SCANS:
            for method in VARIANTS:
                path = RUNS / f"lesions/{method}-{scans}-{seed}.json"
                scores = kept(path, partial(network, method, scans, seed, held))
                rows.append({"method": method, "scans": scans, "seed": seed, **scores})
                show(f"{method}, {scans} scans, seed {seed}", scores)
    conclude("lesions", {"rows": rows}, {}, record)


if __name__ == "__main__":
    main()
