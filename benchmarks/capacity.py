"""Whether more of each paper's idea pays: the shipped recipes, with other layers.

The validation people choose what ships. The test people are scored for the book alone.
"""

import time
from functools import partial
from pathlib import Path

import pairs
from study import Study, Tables, varied

import dwigeom
from dwigeom import models, tasks

SHORT = {"epochs": 14, "freeze_norms": 4, "validate_every": 7}  # a third: 15 directions are dear
VARIANTS = {  # a shipped model, and what changes in its options and in its training
    "steerable-15-directions": ("steerable", {"directions": 15}, SHORT),
    "steerable-6-directions": ("steerable", {"directions": 6}, SHORT),
    "steerable-6-longer": ("steerable", {"directions": 6}, {}),
    "mvvs-2-layers": ("mvvs", {"head": (8, 8)}, {}),
    "mvvs-1-layer": ("mvvs", {"head": (8,)}, {}),
    "mvvs-landmarks": ("mvvs", {"landmarks": True}, {}),
    "plain-convolution": ("mvc", {"head": ()}, {}),
}
SCORES = ("dice", "deep_dice", "angle", "sdlogj")


def trained(name: str, options: dict, training: dict, folder: Path) -> models.Network:
    """Train a variant, unless it is the one that ships."""
    recipe = varied(tasks.load_recipe(f"{name}-shipped"), options, **training)
    shipped = models.load(name)
    if not training and shipped.options == recipe.build().options:
        return shipped
    return dwigeom.train(recipe, folder).model


def scored(name: str, options: dict, training: dict, folder: Path) -> Tables:
    model, rows = trained(name, options, training, folder), []
    weights = sum(parameter.numel() for parameter in model.parameters())
    for split in ("validation", "test"):
        for pair in pairs.between_people(split):
            start = time.process_time()
            result = dwigeom.register(
                pair.moving.scan, pair.fixed.scan, model=model, allow_doubtful=True
            )
            cost = {"weights": weights, "core_seconds": time.process_time() - start}
            scores = pair.scores(result.deformation)
            row = {"split": split, "fixed": pair.names[0]}
            rows.append(row | {key: scores[key] for key in SCORES} | cost)
    return {"rows": rows}


def main() -> None:
    study = Study("capacity", __doc__)
    study.do({run: partial(scored, *VARIANTS[run]) for run in study.choose(VARIANTS)})
    study.conclude({})


if __name__ == "__main__":
    main()
