"""The four recipes for a study's table, unedited, on the twenty people. It takes 35 minutes.

Each run is timed as a whole process. It is scored on the test people as they stand, and scanned
again with the head at a random angle. A classical fit has the smoothing and the order that suit
the validation people best, for each figure by itself. The last run predicts at HCP's size, and
needs 5 GB of disk. Delete a run's JSON file to do it again.
"""

import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import torch

import dwigeom
from benchmarks.common.harness import (
    DWIGEOM,
    Row,
    as_command,
    command_line,
    conclude,
    measure,
    show,
)
from benchmarks.common.scores import column, count_weights
from benchmarks.common.study import cached
from benchmarks.speed import hcp_size
from dwigeom import anatomy, datasets, geometry, io, models, signal, tasks
from dwigeom.datasets.simulation.people import TEST, TRAINING, VALIDATION
from dwigeom.datasets.subject import moved
from dwigeom.io.atomic import write_table

SERIES = {"usual": (1000, 32), "short": (1000, 12), "long": (1000, 90)}
SERIES |= {"short-2000": (2000, 12), "long-2000": (2000, 90)}
STUDIES = {  # the recipe, the scan and the target
    "bundles": ("my-masks", "usual", "bundles"),
    "nuclei": ("my-classes", "usual", "nuclei.nii.gz"),
    "maps": ("my-maps", "short", "maps"),
    "fodfs": ("my-fodfs", "short-2000", "fodfs.nii.gz"),
    "axes": ("my-fodfs", "short", "axes.nii.gz"),
}
FIGURES = "dice", "error FA", "error MD", "correlation", "angle"
SIGMAS, ORDERS = (0, 0.9, 1.2, 1.5), (4, 6, 8)


def fits(scan: io.Scan) -> dict[str, torch.Tensor]:
    tensors = signal.fit_tensors(scan)
    fa, axes = signal.fractional_anisotropy(tensors), signal.principal_direction(tensors)
    return {"maps": torch.stack([fa, 1e3 * signal.mean_diffusivity(tensors)], -1), "axes": axes}


def write_person(folder: Path, index: int, is_turned: bool) -> bool:
    """The series share the person's contrast, but no noise and no direction."""
    tables = [
        datasets.gradient_table({b: n}, seed=9 * index + k)
        for k, (b, n) in enumerate(SERIES.values())
    ]
    bvals, bvecs = map(np.concatenate, zip(*tables, strict=True))
    motion, grid = np.eye(4), None
    if is_turned:
        rotation = geometry.random_rotations(1, seed=index, dtype=torch.float64)[0]
        motion = geometry.rigid_motion(
            rotation, -rotation.new_tensor(anatomy.MIDDLE), rotation.new_tensor(anatomy.MIDDLE)
        ).numpy()
        cube = geometry.Grid.centred((84, 84, 84), 2.5)
        grid = geometry.Grid(cube.shape, np.linalg.solve(motion, cube.affine))
    person = moved(datasets.person(index, bvals=bvals, bvecs=bvecs, grid=grid), motion)
    parts = np.split(np.arange(len(bvals)), np.flatnonzero(bvals == 0)[1:])
    scans = dict(zip(SERIES, map(person.scan.only, parts), strict=True))
    for name in ("usual", "short", "short-2000"):
        scans[name].save(folder / f"{name}.nii.gz")
    answer, structures = fits(scans["long"]), np.array(person.structures)
    images = {f"bundles/{name}": mask for name, mask in person.bundles.items()} | {
        "mask": person.scan.mask,
        "nuclei": structures * np.isin(structures, anatomy.DEEP[4:]),
        "maps/FA": answer["maps"][..., 0],
        "maps/MD": answer["maps"][..., 1],
        "axes": answer["axes"] * (answer["maps"][..., :1] > 0.3),
        "fodfs": signal.fit_fodfs(scans["long-2000"]),
    }
    for name, image in images.items():
        io.save_image(folder / f"{name}.nii.gz", np.asarray(image), person.scan.affine)
    return True


def table(home: Path, study: str, pose: str) -> Path:
    _, scan, target = STUDIES[study]
    splits = {"train": TRAINING[: 2 if study == "nuclei" else None], "validation": VALIDATION}
    rows = [
        {"subject": f"person-{index:02d}", "split": split}
        | {
            key: f"{pose}-{index}/{name}"
            for key, name in (
                ("dwi", f"{scan}.nii.gz"),
                ("mask", "mask.nii.gz"),
                ("target", target),
            )
        }
        for split, people in ((splits if pose == "upright" else {}) | {"test": TEST}).items()
        for index in people
    ]
    write_table(path := home / f"{study}-{pose}.csv", rows)
    return path


def train(home: Path, study: str, method: str) -> list[Row]:
    run, recipe = home / f"{study}-{method}", STUDIES[study][0] + "-plain" * (method == "plain")
    start = ["--from", method.removeprefix("from-")] * method.startswith("from-")
    data = table(home, study, "upright")
    cost = measure(*DWIGEOM, "train", recipe, "--data", data, "-o", run, "--force", "-q", *start)
    common = {"study": study, "method": method, "weights": count_weights(models.load(run))} | cost
    return [
        common
        | {"pose": pose, "subject": row["subject"]}
        | {key: row[key] for key in FIGURES if key in row}
        for pose in ("upright", "turned")
        for row in dwigeom.evaluate(run, data=table(home, study, pose), baselines=False)
    ]


def classical(home: Path, study: str) -> list[Row]:
    """Score a tensor's fit, or deconvolution, of the network's input, by its scores."""
    _, name, target = STUDIES[study]
    kind: Any = models.load(home / f"{study}-equivariant").kind

    def scores(folder: Path, sigma: float, order: int) -> Row:
        scan = dwigeom.load(folder / f"{name}.nii.gz", mask=folder / "mask.nii.gz")
        smoothed = signal.smooth(torch.from_numpy(scan.data), geometry.Grid.of(scan), sigma)
        scan = replace(scan, data=smoothed.numpy())
        files = sorted((folder / target).glob("*")) or [folder / target]
        true = torch.cat(
            [
                torch.tensor(io.load_image(x)[0][scan.mask]).view(scan.brain.sum(), -1)
                for x in files
            ],
            1,
        )
        found = (signal.fit_fodfs(scan, order) if study == "fodfs" else fits(scan)[study])[
            scan.mask
        ]
        found = torch.nn.functional.pad(found, (0, true.shape[1] - found.shape[1]))
        known = true.any(1) | (study != "axes")
        return kind.scores(found[known], true[known])

    settings = list(product(SIGMAS, ORDERS if study == "fodfs" else [2]))
    tried = {x: [scores(home / f"upright-{index}", *x) for index in VALIDATION] for x in settings}
    best = {
        key: (max if key == "correlation" else min)(
            tried, key=lambda x: mean(column(tried[x], key))
        )
        for key in FIGURES
        if key in tried[settings[0]][0]
    }
    print(study, "takes the smoothing and the order", best)
    rows = []
    for pose, index in product(("upright", "turned"), TEST):
        found = {x: scores(home / f"{pose}-{index}", *x) for x in set(best.values())}
        row = {
            "study": study,
            "method": "classical",
            "pose": pose,
            "subject": f"person-{index:02d}",
        }
        rows.append(row | {key: found[setting][key] for key, setting in best.items()})
    return rows


def at_hcp_size() -> Row:
    """Predict with the untrained networks that a study of such scans would give."""
    sizes = {"my-masks": (72, 3.3), "my-fodfs": (45, 1.25)}
    with tempfile.TemporaryDirectory() as folder:
        measure(*as_command(hcp_size.write, folder))
        scan, costs = Path(folder, "100/T1w/Diffusion"), {}
        for name, (count, size) in sizes.items():
            options = {"bvals": (1e3, 2e3, 3e3), "voxel_size": size, "scales": ((0, 0, 1, 1, 1),)}
            options["outputs"] = tuple(map(str, range(count)))
            recipe = tasks.load_recipe(tasks.load_recipe(name).changed(model=options))
            models.save(recipe.build(), weights := Path(folder, name))
            files = scan / "data.nii.gz", "--mask", scan / "nodif_brain_mask.nii.gz"
            costs[name] = measure(
                *DWIGEOM, "predict", *files, "--model", weights, "-o", f"{weights}.nii.gz"
            )
    return costs


def main() -> None:
    chosen, home = command_line(__doc__).parse_args(), tasks.run_folder("own_cohort")
    for pose, people in {"upright": range(20), "turned": TEST}.items():
        for folder in (home / f"{pose}-{index}" for index in people):
            cached(
                folder / "done.json",
                write_person,
                folder,
                int(folder.name.split("-")[1]),
                pose == "turned",
            )
    rows = []
    for study in STUDIES:
        starts = ["from-unet", "from-tensor-unet"] * (study == "nuclei")
        for method in ("equivariant", "plain", *starts):
            rows += cached(home / f"{study}-{method}.json", train, home, study, method)
        if study in ("maps", "fodfs", "axes"):
            rows += cached(home / f"{study}-classical.json", classical, home, study)

    def score(key: str, study: str, method: str = "equivariant", pose: str = "upright") -> float:
        return mean(column(rows, key, study=study, method=method, pose=pose))

    for row in {(x["study"], x["method"], x["pose"]): x for x in rows}.items():
        show(
            " ".join(row[0]),
            {key: score(key, *row[0]) for key in (*FIGURES, "seconds") if key in row[1]},
        )
    large = cached(home / "hcp-size.json", at_hcp_size)
    errors = ("error FA", "maps"), ("error MD", "maps"), ("angle", "fodfs"), ("angle", "axes")
    targets = {
        "each run takes at most 20 minutes": all(row.get("seconds", 0) < 1200 for row in rows),
        "bundles reach a Dice of 0.70, upright and turned": all(
            score("dice", "bundles", pose=x) >= 0.7 for x in ("upright", "turned")
        ),
        "fine-tuning beats training from scratch": min(
            score("dice", "nuclei", x) for x in ("from-unet", "from-tensor-unet")
        )
        > max(score("dice", "nuclei", x) for x in ("equivariant", "plain")),
        "the networks beat the classical fits": all(
            score(*x) < score(*x, "classical") for x in errors
        ),
        "a scan of HCP's size fits in 8 GB": all(cost["peak_gb"] < 8 for cost in large.values()),
    }
    conclude("own_cohort", {"rows": rows, "hcp_size": large}, targets, chosen.record)


if __name__ == "__main__":
    main()
