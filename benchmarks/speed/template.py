"""`dwigeom template` beside MRtrix3's `population_template`, on eight people. It needs MRtrix3."""

import tempfile
from itertools import combinations
from pathlib import Path
from statistics import mean

import numpy as np
import torch

from benchmarks.common import peers
from benchmarks.common.harness import DWIGEOM, Row, command_line, conclude, measure, show, timed
from benchmarks.common.scores import dice
from dwigeom import datasets, geometry, warp
from dwigeom.anatomy import DEEP
from dwigeom.datasets.simulation.people import TEST, TRAINING, VALIDATION
from dwigeom.datasets.subject import moved
from dwigeom.tasks.learning.comparison import write_scan
from dwigeom.tasks.mrregister import call, fodfs

VOXEL = 2.5  # mm, of both templates


def eight_people() -> dict[str, datasets.Subject]:
    """Give each person a table, a voxel size and a pose of their own."""
    subjects, random = {}, np.random.default_rng(0)
    for n, index in enumerate((*TEST, *VALIDATION, TRAINING[-1])):
        bvals, bvecs = datasets.gradient_table({1000: 24 + 4 * n}, seed=n)
        person = datasets.person(index, bvals=bvals, bvecs=bvecs, voxel_size=2.3 + 0.2 * (n % 3))
        turn, shift = torch.tensor(random.normal(0, [[0.1], [5.0]], (2, 3)))  # radians and mm
        motion = geometry.rigid_motion(geometry.rotation_matrix(turn), shift)
        subjects[person.scan.name] = moved(person, motion.numpy())
    return subjects


def ours(scans: list[Path], out: Path) -> list[Path]:
    images, masks = ([scan / f"{name}.nii.gz" for scan in scans] for name in ("dwi", "mask"))
    words = *images, "--masks", *masks, "--voxel-size", VOXEL, "-o", out
    measure(*DWIGEOM, "template", *words)
    return [out / scan.name / "deformation.nii.gz" for scan in scans]


def theirs(scans: list[Path], out: Path) -> list[Path]:
    """Build the template from both tissues, with the default levels, as far as deformations."""
    out.mkdir()
    for scan in scans:
        fodfs(scan, scan.name, out)
        for kind in ("wm", "csf", "mask"):
            (out / kind).mkdir(exist_ok=True)
            (out / f"{scan.name}_{kind}.mif").rename(out / kind / f"{scan.name}.mif")
    inputs = "wm wm.mif csf csf.mif -mask_dir mask"
    call(out, f"population_template {inputs} -voxel_size {VOXEL} -warp_dir warps -linear_no_pause")
    for scan in scans:
        line = f"warps/{scan.name}.mif warpfull2deformation {scan.name}.nii -template wm.mif"
        call(out, f"warpconvert {line}")
    return [out / f"{scan.name}.nii" for scan in scans]


def overlap(masks: list, grids: list, pulls: list) -> float:
    """Return the mean Dice in the template's space, over the masks and over all pairs of people."""
    scores = []
    for name in set.intersection(*map(set, masks)):
        carried = [
            warp.resample(torch.tensor(own[name], dtype=torch.float32), grid, pull).numpy() > 0.5
            for own, grid, pull in zip(masks, grids, pulls, strict=True)
        ]
        scores += [dice(a, b) for a, b in combinations(carried, 2)]
    return mean(scores)


def scored(method: str, subjects: dict[str, datasets.Subject]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        scans = [write_scan(each.scan, Path(scratch, name)) for name, each in subjects.items()]
        seconds, files = timed(METHODS[method], scans, Path(scratch, "out"))
        pulls = [warp.Deformation.load(file) for file in files]
    people = subjects.values()
    grids = [geometry.Grid.of(each.scan) for each in people]
    deep = [{str(n): each.structures == n for n in DEEP} for each in people]
    return {
        "dice": overlap([each.bundles for each in people], grids, pulls),
        "deep_dice": overlap(deep, grids, pulls),
        "seconds": seconds,
    }


METHODS = {"dwigeom": ours, "population_template": theirs}


def main() -> None:
    record, rows = command_line(__doc__).parse_args().record, list[Row]()
    subjects = eight_people()
    for method in METHODS:
        rows.append({"method": method, **scored(method, subjects)})
        show(method, rows[-1])
    first, peer = rows
    targets = {
        "Dice of bundles at least the peer's": first["dice"] >= peer["dice"],
        "Dice of deep structures at least the peer's": first["deep_dice"] >= peer["deep_dice"],
        "five times as fast": 5 * first["seconds"] <= peer["seconds"],
    }
    conclude("template", {"mrtrix": peers.mrtrix_version(), "rows": rows}, targets, record)


if __name__ == "__main__":
    main()
