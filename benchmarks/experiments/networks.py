"""The shipped networks beside other programs, on real scans and on the test people.

It needs MRtrix3, ANTs, FireANTs and DWIGEOM_TEST_SCANS. A run is one method on one group of pairs.
"""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import geometric_mean, mean

import dwigeom
from benchmarks.common import pairs, peers
from benchmarks.common.harness import (
    Row,
)
from benchmarks.common.scores import column
from benchmarks.common.study import Job, Study, Tables, cached
from dwigeom import datasets, models, tasks
from dwigeom.geometry import polar_rotation
from dwigeom.tasks.learning.comparison import write_scan

METHODS = {  # with the flags of `dwigeom register`
    "affine": ("--transform", "affine"),
    **{name: ("--model", name) for name in models.names("registration")},
    "pairwise": (),
    "mrregister": (),
    "ANTs": (),
    "FireANTs": (),
}
GROUPS: dict[str, Callable[[], list[pairs.Pair]]] = {
    "two-people": partial(pairs.real, pairs.TWO_PEOPLE),
    "test-people": pairs.between_people,
    "real-to-test": pairs.real_to_people,
    "one-person": partial(pairs.real, pairs.ONE_PERSON),
    "turned": pairs.turned,
}
TIMED = "two-people"
TURNED = ("voxelmorph", "mvvs", "steerable")


def measured(pair: pairs.Pair, method: str, is_timed: bool) -> Row:
    """Run a method as a whole process, from files to files, and score its deformation."""
    with tempfile.TemporaryDirectory() as scratch:
        fixed = write_scan(pair.fixed.scan, Path(scratch, "fixed"))
        moving = write_scan(pair.moving.scan, Path(scratch, "moving"))
        deformation, cost = peers.register(method, fixed, moving, *METHODS[method])
    return pair.scores(deformation) | (cost if is_timed else {})


def registration(group: str, method: str, folder: Path) -> Tables:
    rows, tracts = [], dict[str, list[float]]()
    for pair in GROUPS[group]():
        fixed, moving = pair.names
        scores = cached(folder / f"{fixed} {moving}.json", measured, pair, method, group == TIMED)
        for key in [key for key in scores if key.startswith("dice ")]:
            tracts.setdefault(key.removeprefix("dice "), []).append(scores.pop(key))
        rows.append({"group": group, "fixed": fixed, "moving": moving, "method": method, **scores})
    if group != "test-people":
        return {"rows": rows}
    dice = {name: mean(values) for name, values in tracts.items()}
    return {"rows": rows, "tracts": [{"method": method, "dice": dice}]}


def _turned_three_ways(pair: pairs.Pair, model: str) -> list[Row]:
    result = dwigeom.register(pair.moving.scan, pair.fixed.scan, model=model, allow_doubtful=True)
    deformation = result.deformation
    rotation = polar_rotation(deformation.positions.new_tensor(result.matrix[:3, :3]), steps=20)
    carries: Row = {
        "affine": lambda points, directions: (deformation(points), directions @ rotation.T),
        "flow": result.carry,
        "Jacobian": None,
    }
    rows = []
    for name, carry in carries.items():
        scores = tasks.score_anatomy(pair.moving, pair.fixed, deformation, carry)
        row: Row = {"method": model, "fixed": pair.names[0], "by": name}
        rows.append(row | {key: scores[key] for key in ("alignment", "tract_angle")})
    return rows


def reorientation(model: str, _: Path) -> Tables:
    """Score the tracts' directions under one warp, with each of three rules to turn them by."""
    rows = [row for pair in pairs.between_people() for row in _turned_three_ways(pair, model)]
    return {"reorientation": rows}


def targets_of(rows: list[Row], name: str) -> dict[str, bool]:
    def values(key: str, group: str, method: str = name) -> list[float]:
        return column(rows, key, group=group, method=method)

    def lead(key: str, group: str) -> float:
        return mean(values(key, group)) - mean(values(key, group, "mrregister"))

    two, one = "two-people", "one-person"
    again = zip(values("angle", one), values("angle", one, "affine"), strict=True)
    theirs, ours = (geometric_mean(values("seconds", two, m)) for m in ("mrregister", name))
    targets = {
        "real people's angle below mrregister's": lead("angle", two) < 0,
        "sd log J at most 0.2 on them": max(values("sdlogj", two)) <= 0.2,
        "no folded voxel on them": not any(values("folded", two)),
        "tract Dice above mrregister's": lead("dice", "test-people") > 0,
        "deep Dice above mrregister's": lead("deep_dice", "test-people") > 0,
        "the real scan's deep Dice above mrregister's": lead("deep_dice", "real-to-test") > 0,
        "one person at most 0.05° worse than affine": all(a <= b + 0.05 for a, b in again),
        "five times faster than mrregister": theirs >= 5 * ours,
    }
    if name == "steerable":
        lost = mean(values("dice", "test-people")) - mean(values("dice", "turned"))
        targets["loses under 0.01 when turned"] = lost < 0.01
    return {f"{name}: {target}": met for target, met in targets.items()}


def main() -> None:
    study = Study("networks", __doc__)
    jobs: dict[str, Job] = {
        f"{method}-{group}": partial(registration, group, method)
        for method in reversed(METHODS)  # the longest first
        for group in GROUPS
        if group != "turned" or method in TURNED
    }
    for model in ("steerable-coupled", "steerable"):
        jobs[f"{model}-reorientation"] = partial(reorientation, model)
    chosen = study.choose(jobs)
    versions = {"mrtrix": peers.mrtrix_version(), "ants": peers.ants_version()}
    pairs.real_scans()
    datasets.sample(fallback=False)

    study.do({name: job for name, job in chosen.items() if name.endswith(TIMED)}, alone=True)
    study.do({name: job for name, job in chosen.items() if not name.endswith(TIMED)})
    rows = study.tables.get("rows", [])
    complete = {row["run"] for table in study.tables.values() for row in table} >= set(jobs)
    targets = targets_of(rows, "steerable") | targets_of(rows, "mvvs") if complete else {}
    study.conclude(targets, **versions)


if __name__ == "__main__":
    main()
