"""Tables 5.4 and 7.3 to 7.11 of Liu's thesis. With DWIGEOM_PROFILE=full, on HCP.

It resumes, and needs the environment of `make escnn`.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import mean

from harness import PROFILE, RUNS, conclude, kept, options, show

import dwigeom
from dwigeom import models, tasks

# The most labelled voxels to keep of CSF, subcortical, white and grey matter.
THINNED = {
    "quick": [(n,) * 4 for n in (5000, 500, 50, 5)],
    "full": [(5000, 30_000, n, n) for n in (200_000, 150_000, 75_000)],
}


RUN_NAMES = [
    *models.names("segmentation"),
    "rotated-cnn-12",
    *(f"bundle-{voxels[-1]}" for voxels in THINNED[PROFILE]),
]


def recipe_of(name: str) -> tasks.Recipe:
    if name == "pq-tensor-field":  # its own recipe is for lesions, so it borrows the others'
        base = tasks.load_recipe("se3-small")
        shared = {key: base.model[key] for key in ("classes", "voxel_size", "alpha", "standardise")}
        return replace(base, model={"name": name, "size": 3, **shared})
    if name == "rotated-cnn-12":
        base = tasks.load_recipe("rotated-cnn")
        return replace(base, model={**base.model, "kernels": "vertex"})
    for voxels in THINNED[PROFILE]:
        if name == f"bundle-{voxels[-1]}":
            base = tasks.load_recipe("bundle")
            return replace(base, data=replace(base.data, voxels=voxels))
    return tasks.load_recipe(name)


def scores(name: str, folder: Path) -> list[dict]:
    run = dwigeom.train(recipe := recipe_of(name), folder)
    facts = {
        "weights": sum(p.numel() for p in run.model.parameters()),
        "voxels": recipe.data.voxels,
    }
    wanted = ("subject", "method", "accuracy", "dice")
    return [
        facts | {key: value for key, value in row.items() if key.startswith(wanted)}
        for row in dwigeom.evaluate(run)
    ]


def main() -> None:
    chosen, rows = options(__doc__, names=True), []
    for name in chosen.names or RUN_NAMES:
        folder = RUNS / f"ablation-{PROFILE}" / name
        own = kept(folder / "scores.json", partial(scores, name, folder))
        for turned in (False, True):
            part = [row for row in own if (row["method"] == "turned") == turned]
            rows += [row | {"method": name, "turned": turned} for row in part]
            keys = [key for key in part[0] if key == "accuracy" or key.startswith("dice")]
            show(name + ", turned" * turned, {key: mean(row[key] for row in part) for key in keys})
    conclude("ablation", {"profile": PROFILE, "rows": rows}, {}, chosen.record)


if __name__ == "__main__":
    main()
