"""Time and memory of preparing and of registering scans of HCP's true size. Needs 14 GB of disk."""

import os
import shutil
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

import dwigeom
from benchmarks.common.harness import DWIGEOM, as_command, command_line, conclude, measure, released
from dwigeom import datasets, tasks
from dwigeom.geometry import Grid, rigid_motion, rotation_matrix

SHAPE, SHELLS, B0_VOLUMES = (145, 174, 145), {1e3: 90, 2e3: 90, 3e3: 90}, 18


def write(folder: str) -> None:
    bvals, bvecs = datasets.gradient_table(SHELLS)
    bvals, bvecs = np.pad(bvals, (B0_VOLUMES - 1, 0)), np.pad(bvecs, ((B0_VOLUMES - 1, 0), (0, 0)))
    affine = np.array([[-1.25, 0, 0, 90], [0, 1.25, 0, -126], [0, 0, 1.25, -72], [0, 0, 0, 1]])
    subject = datasets.simulate(bvals=bvals, bvecs=bvecs, grid=Grid(SHAPE, affine))
    datasets.write_subject(subject, folder, "100")
    shutil.copytree(f"{folder}/100", f"{folder}/101", copy_function=os.link)


def prepare(folder: str) -> None:
    """Prepare the reference, then align and prepare a second subject, as the full recipe does."""
    task: Any = tasks.open_task("voxelmorph-full", data=datasets.folder_cohort(folder))
    task.model.features(task.prepared.scan("101"))


def move(folder: str) -> None:
    motion = rigid_motion(rotation_matrix(torch.tensor([0.1, 0, 0.2])), torch.tensor([3.0, -5, 2]))
    dwigeom.load(f"{folder}/data.nii.gz").moved(motion).save(f"{folder}/moved.nii")


def main() -> None:
    chosen = command_line(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, cache = Path(name) / "hcp", Path(name) / "cache"
        os.environ["DWIGEOM_CACHE"] = str(cache)
        measure(*as_command(write, folder))
        cost = measure(*as_command(prepare, folder))
        fixed, moving = (folder / name / "T1w/Diffusion" for name in ("100", "101"))
        measure(*as_command(move, moving))
        scans = (moving / "moved.nii", fixed / "data.nii.gz", "-o", out := Path(name) / "out")
        command = (*DWIGEOM, "register", *scans)
        pair = measure(*command)
        shutil.rmtree(out)  # so that neither run pays for replacing 4 GB
        with released() as old:
            before = measure(*old, *command)
        kept = max(path.stat().st_size for path in cache.rglob("*.npz"))
    scan_gb = 4 * np.prod(SHAPE) * (sum(SHELLS.values()) + B0_VOLUMES) / 1e9
    figures = {
        "seconds_per_subject": cost["seconds"] / 2,
        "peak_gb": cost["peak_gb"],
        "peak_over_scan": cost["peak_gb"] / scan_gb,
        "cache_mb": kept / 1e6,
        **{f"register_{key}": value for key, value in pair.items()},
        **{f"released_{key}": value for key, value in before.items()},
    }
    print(figures)
    targets = {
        "preparation under 8 GB": cost["peak_gb"] < 8,
        "a pair in at most 7 GB": pair["peak_gb"] <= 7,
        "a pair in half the release's time": 2 * pair["seconds"] <= before["seconds"],
    }
    conclude("hcp_size", figures, targets, chosen.record)


if __name__ == "__main__":
    main()
