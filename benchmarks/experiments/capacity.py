"""Whether more of each paper's idea pays: the shipped recipes, with other layers.

The validation people choose what ships. The test people are scored for the book alone.
"""

import time
from functools import partial
from pathlib import Path
from typing import Any

import dwigeom
from benchmarks.common import pairs
from benchmarks.common.harness import Row
from benchmarks.common.scores import count_weights
from benchmarks.common.study import Study, Tables
from dwigeom import models, tasks

SHORT = {"epochs": 14, "freeze_norms": 4, "validate_every": 7}  # a third: 15 directions are dear
# A shipped model, and what changes in its options and in its training.
VARIANTS: dict[str, tuple[str, Row, Row]] = {
    "steerable-15-directions": ("steerable", {"directions": 15}, SHORT),
    "steerable-6-directions": ("steerable", {"directions": 6}, SHORT),
    "steerable-6-longer": ("steerable", {"directions": 6}, {}),
    "mvvs-2-layers": ("mvvs", {"head": (8, 8)}, {}),
    "mvvs-1-layer": ("mvvs", {"head": (8,)}, {}),
    "mvvs-landmarks": ("mvvs", {"landmarks": True}, {}),
    "plain-convolution": ("mvc", {"head": ()}, {}),
}
SCORES = ("dice", "deep_dice", "angle", "sdlogj")


def trained(name: str, options: dict, training: dict, folder: Path) -> Any:
    """Train a variant, unless it is the one that ships."""
    recipe = tasks.load_recipe(f"{name}-shipped").changed(model=options, training=training)
    shipped = models.load(name)
    if not training and shipped.options == recipe.build().options:
        return shipped
    return dwigeom.train(recipe, folder).model


def scored(name: str, options: dict, training: dict, folder: Path) -> Tables:
    model, rows = trained(name, options, training, folder), []
    for split in ("validation", "test"):
        for pair in pairs.between_people(split):
            start = time.process_time()
            result = dwigeom.register(
                pair.moving.scan, pair.fixed.scan, model=model, allow_doubtful=True
            )
            cost = {"weights": count_weights(model), "core_seconds": time.process_time() - start}
            scores = pair.scores(result.deformation)
            row = {"split": split, "fixed": pair.names[0]}
            rows.append(row | {key: scores[key] for key in SCORES} | cost)
    return {"rows": rows}


def main() -> None:
    study = Study("capacity", __doc__)
    study.do(study.choose({run: partial(scored, *variant) for run, variant in VARIANTS.items()}))
    study.conclude({})


if __name__ == "__main__":
    main()
