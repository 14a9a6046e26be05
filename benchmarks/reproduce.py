"""Prepare, train and score every row of one paper's tables, in the profile that is set.

Each run has the folder that its chapter uses, and leaves `scores.json` there for the page "The
papers' tables". A run that is done is skipped, and one that was stopped goes on.
"""

import csv
import hashlib
import json
import os
import shutil
import sys
import warnings
from collections.abc import Callable
from dataclasses import asdict
from functools import cache, partial
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import torch

import dwigeom
from benchmarks.common.harness import RESULTS, Row, command_line, machine, show, write_json
from benchmarks.common.study import NAMES, PROFILE, matching, parallel_map
from benchmarks.experiments import ablation, lesions, rotated_functions
from benchmarks.speed import manifold_convolution
from benchmarks.speed.torch_forms import unfold
from dwigeom import InputError, models, tasks, viz
from dwigeom.cli.train import duration
from dwigeom.datasets.downloads import cache_folder
from dwigeom.tasks.devices import choose_device
from dwigeom.tasks.learning.comparison import Comparison
from dwigeom.training.checkpoints import LOG_FILE
from dwigeom.training.profiles import shipped_recipes

FORMAT, SCORES = 1, "scores.json"
Rows = list[Row]


class Job(NamedTuple):
    """One run. With a `recipe` it trains first, and `score` is then given the finished run."""

    score: Callable[..., Rows]
    recipe: Callable[[], tasks.Recipe] | None = None
    tested_like: str | None = None  # without one: the model whose test subjects it takes, if any


def registrations(methods: Callable[[Comparison], dict[str, Any]], recipe: tasks.Recipe) -> Rows:
    """Register each test subject to the reference, and return the means of each method."""
    cohort = tasks.open_cohort(recipe)
    comparison = Comparison(cohort, choose_device(None), None)
    chosen = methods(comparison)
    found = [row for name in cohort.test for row in comparison.rows(name, chosen)]
    if len(found) < len(chosen) * len(cohort.test):
        raise InputError("it failed on some test subjects, so its means would not be comparable")
    if bare := [row["subject"] for row in found if row["dice"] is None]:
        raise InputError(f"{bare[0]}: it or the reference has no bundles; run TractSeg on both")
    keys = ("dice", "deep_dice", "angle", "tract_angle", "folded", "sdlogj", "seconds")
    rows = []
    for method in chosen:
        own = [row for row in found if row["method"] == method]
        known = (key for key in keys if all(row.get(key) is not None for row in own))
        rows.append({"method": method} | {key: fmean(row[key] for row in own) for key in known})
    return rows


def _network(run: tasks.Run) -> Rows:
    return registrations(lambda c: c.ours(run.model, False), tasks.load_recipe(run.model.name))


def _untrained(name: str) -> Rows:
    def methods(comparison: Comparison) -> dict[str, Any]:
        if name == "mrregister":
            if not (found := comparison.mrtrix()):
                raise InputError("it needs MRtrix3, whose mrregister is not on the PATH")
            return found
        model = name.removesuffix("-shipped") if name.endswith("-shipped") else "voxelmorph"
        ours = comparison.ours(models.load(model), True)
        return {name: ours[model if name.endswith("-shipped") else name]}

    return registrations(methods, tasks.load_recipe("voxelmorph"))


def _convolution() -> Rows:
    """Time the layer of Bouza et al.'s Table 1, and a form that stores every Log vector."""
    tensors = manifold_convolution.inputs(1, 1, 8 if viz.is_rehearsal() else 80, 1)
    forms: Row = {"fused": manifold_convolution.fused, "unfold": unfold}
    run = partial(manifold_convolution.run, tensors=tensors, back=False)
    return [
        {"method": name, "seconds": min(run(form)[0] for _ in range(2))}  # the first compiles
        for name, form in forms.items()
    ]


def registration_jobs(*networks: str) -> dict[str, Job]:
    jobs = {name: Job(_network, partial(tasks.load_recipe, name)) for name in networks}
    for name in ("mrregister", *(f"{name}-shipped" for name in networks), "pairwise", "affine"):
        jobs[name] = Job(partial(_untrained, name), tested_like="voxelmorph")
    return jobs


def _tissues(method: str, cut: str, run: tasks.Run) -> Rows:
    turns = ["none"] if method in ablation.ONE_VOXEL else ["none", "both"]
    most = run.model.provenance["recipe"]["data"]["train"]
    return ablation.scored(run, method, cut, turns, most)["rows"]


def _rotated_functions() -> Rows:
    sizes = viz.steps(rotated_functions.EPOCHS), viz.steps(rotated_functions.TEST)
    return [
        {"method": name, "classes": n, "accuracy": rotated_functions.accuracy(name, n, 0, *sizes)}
        for name, n in product(rotated_functions.MODELS, (2, 4, 6))
    ]


def group_jobs() -> dict[str, Job]:
    """Return a run for each row that is quoted from the thesis."""
    jobs = {}
    for row in reversed(viz.recorded("quoted")["rows"]):  # the large models first
        method, b, cut = row["method"], row["b"], row["voxels"]
        name = method + f"-b{b}" * (b != 1000) + f"-{cut}" * (cut != "all")
        recipe = partial(ablation.recipe_of, method, b=b, cut=cut)
        jobs[name] = Job(partial(_tissues, method, cut), recipe)
    return jobs | {"rotated-functions": Job(_rotated_functions)}


def _lesions(name: str, run: tasks.Run) -> Rows:
    rule = partial(lesions.probability, run.model)
    return [{"method": name, **lesions.tested(rule, *lesions.pooled(rule, "validation"))}]


def _thresholds() -> Rows:
    return lesions.thresholds(Path())["rows"]


def tensor_field_jobs() -> dict[str, Job]:
    names = ("pq-tensor-field", "lesion-cnn")
    jobs = {name: Job(partial(_lesions, name), partial(tasks.load_recipe, name)) for name in names}
    return jobs | {"thresholds": Job(_thresholds, tested_like="pq-tensor-field")}


PAPERS: dict[str, Callable[[], dict[str, Job]]] = {
    "steerable": lambda: registration_jobs("steerable", "mvvs", "mvc", "voxelmorph"),
    "manifold": lambda: (
        registration_jobs("mvvs", "mvc", "voxelmorph") | {"convolution": Job(_convolution)}
    ),
    "group": group_jobs,
    "tensor_field": tensor_field_jobs,
}


def jobs_of(paper: str) -> dict[str, Job]:
    """The reduced profile has recipes for only some networks, and leaves the others out."""
    jobs, known = PAPERS[paper](), shipped_recipes()
    if PROFILE != "reduced":
        return jobs
    return {
        name: job for name, job in jobs.items() if job.tested_like or f"{name}-reduced" in known
    }


def _log(folder: Path) -> bytes:
    return (folder / LOG_FILE).read_bytes() if (folder / LOG_FILE).exists() else b""


def _origin(name: str, job: Job) -> dict[str, Any]:
    """Return all that a run's scores depend on, so that stale ones are never taken for done."""
    facts: dict[str, Any] = {"format": FORMAT, "data": "synthetic"}
    if job.recipe or job.tested_like:
        recipe = job.recipe() if job.recipe else tasks.load_recipe(str(job.tested_like))
        cohort = tasks.open_cohort(recipe)
        if cohort.source.startswith("simulated brains") and not viz.is_rehearsal():
            raise InputError("the twenty people could not be fetched, and nothing may stand in")
        settings = asdict(recipe) if job.recipe else asdict(recipe.data)
        contents = [record.fingerprint() for record in cohort.records.values()]
        inputs = repr((settings, contents, cohort.test)).encode()
        facts |= {"data": cohort.source, "voxel_size": recipe.model["voxel_size"]}
        facts |= {"subjects": len(cohort.test), "inputs": hashlib.sha256(inputs).hexdigest()}
    return facts | {"log": hashlib.sha256(_log(tasks.run_folder(name))).hexdigest()}


def scores_of(name: str, job: Job) -> dict[str, Any] | None:
    path = tasks.run_folder(name) / SCORES
    saved = json.loads(path.read_text("utf-8")) if path.exists() else {}
    return saved if _origin(name, job).items() <= saved.items() else None


def _quietly() -> None:
    warnings.filterwarnings("ignore", ".*(splits shrank|was trained on)")


def do(name: str, job: Job) -> str | Rows:
    """Return a run's rows, or else what stopped it. One that fails does not stop the others."""
    _quietly()
    folder, facts = tasks.run_folder(name), Row(machine=machine())
    try:
        if job.recipe:
            run = dwigeom.train(job.recipe(), folder, progress=torch.cuda.is_available())
            losses = run.log[0]["validation_loss"], run.model.provenance["validation_loss"]
            facts |= {"steps": run.log[-1]["step"], "seconds": run.log[-1]["seconds"]}
            facts |= {"losses": losses}
            rows = job.score(run)
        else:
            rows = job.score()
    except (InputError, FloatingPointError, torch.OutOfMemoryError) as error:
        return str(error)
    write_json(folder / SCORES, _origin(name, job) | facts | {"rows": rows})
    return rows


def announce(jobs: dict[str, Job]) -> None:
    """Print the time and the disk that training is expected to take, from a few real steps."""
    recipes = {name: job.recipe() for name, job in jobs.items() if job.recipe}
    first_of = {recipe.model["name"]: name for name, recipe in reversed(recipes.items())}
    estimate = cache(lambda model: tasks.estimate(recipes[first_of[model]]))
    seconds, cached, output = 0.0, 0, 0
    for name, recipe in recipes.items():
        found = estimate(recipe.model["name"])  # one model's variants cost about the same
        log = list(csv.DictReader(_log(tasks.run_folder(name)).decode().splitlines()))
        left = max(1 - int(log[-1]["step"]) / found.steps, 0) if log else 1
        seconds += (own := left * sum(found.seconds.values()))
        cached, output = cached + found.disk["cache"], output + found.disk["output"]
        print(f"{tasks.run_folder(name).name:<36} {duration(own)}", flush=True)
    torch.cuda.empty_cache()
    print(f"expected: {duration(seconds)} of training on {machine()}; scoring comes on top")
    print(f"disk: {output / 1e9:.2f} GB in the runs, and up to {cached / 1e9:.2f} GB in the cache")
    if cached and cached > (free := shutil.disk_usage(cache_folder()).free):
        print(f"only {free / 1e9:.1f} GB are free there; DWIGEOM_CACHE names another place")


def record(jobs: dict[str, Job]) -> None:
    """Put the finished runs in the book's own record, in the place of any of the same name."""
    path = RESULTS / "tables.json"
    runs = json.loads(path.read_text("utf-8")) if path.exists() else {}
    for name, job in jobs.items():
        if found := scores_of(name, job):
            kept = {key: found[key] for key in found if key not in ("format", "inputs", "log")}
            runs[tasks.run_folder(name).name] = kept
    write_json(path, dict(sorted(runs.items())), decimals=4)


def main() -> None:
    parser = command_line(__doc__)
    parser.add_argument("paper", choices=PAPERS)
    parser.add_argument("names", nargs="*", help=NAMES)
    parser.add_argument("--list", action="store_true", help="print the runs that are left to do")
    chosen = parser.parse_args()
    _quietly()
    jobs = jobs_of(chosen.paper)
    jobs = {name: jobs[name] for name in matching(jobs, chosen.names)}
    left = {name: job for name, job in jobs.items() if not scores_of(name, job)}
    if chosen.list:
        sys.stdout.writelines(f"{name}\n" for name in left)
        return
    print(f"{chosen.paper}, {PROFILE} profile: {len(left)} of {len(jobs)} runs are left to do")
    failed = []
    if left:
        announce(left)
        alone = len(left) == 1 or "OMP_NUM_THREADS" in os.environ
        for name, rows in zip(
            left, parallel_map(do, left, left.values(), alone=alone), strict=True
        ):
            if isinstance(rows, str):
                failed.append(f"{name}: {rows}")
                print(f"FAILED {failed[-1]}", flush=True)
            else:
                show(tasks.run_folder(name).name, rows[0])
    if chosen.record:
        record(jobs)
    if failed:
        raise InputError("\n".join(["these runs did not finish", *failed]))
    print('done: `make book` puts the scores on the page "The papers\' tables"')


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
