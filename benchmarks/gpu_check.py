"""Try all that dwigeom does on a GPU, and write one page about it. It uses no data of yours.

Without a GPU it runs on the CPU, with the recipes made small, and the page says so.
"""

import os
import platform
import subprocess
import sys
import tempfile
import textwrap
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import date
from importlib.metadata import PackageNotFoundError, version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from harness import options, show

import dwigeom
from dwigeom import datasets, models, tasks
from dwigeom.io.atomic import atomic
from dwigeom.tasks import estimation

ROOT, HAS_GPU = Path(__file__).parents[1], torch.cuda.is_available()
PAGE, PATIENCE = ROOT / "_build" / "gpu-check.md", 1800  # seconds for one part


def kernel_tests() -> None:
    """The manifold kernels against the formula"""
    import pytest

    sys.exit(pytest.main([str(ROOT / "tests/ops/test_convolution.py"), "-q", "-k", "cuda"]))


def table_1() -> None:
    """Table 1 of Bouza, Yang and Vemuri"""
    from manifold_convolution import compare
    from torch_forms import shift_and_add, unfold

    compare("MVC, 8→16 at 32³", True, shift_and_add)
    compare("MVC, 1→1 at 80³", False, unfold, shift_and_add)


def _small(recipe: tasks.Recipe) -> tasks.Recipe:
    crop = recipe.training.crop and min(recipe.training.crop, 16)
    windows = min(recipe.training.windows, 2)
    return replace(recipe, training=replace(recipe.training, crop=crop, windows=windows))


def _write_cohort(folder: str) -> None:
    bvals, bvecs = datasets.gradient_table({1000: 90, 2000: 30, 3000: 30})
    for seed in range(4):
        subject = datasets.simulate(seed, bvals=bvals, bvecs=bvecs, voxel_size=5, lesions=30)
        datasets.write_subject(subject, folder, f"10{seed}")


def full_recipes() -> None:
    """A few steps of each full recipe, on drawn brains in HCP's layout"""
    estimation._SECONDS, failed = 0.1, []
    warnings.filterwarnings("ignore", ".*has fewer subjects")
    if not HAS_GPU:
        os.environ["DWIGEOM_VOXEL_SIZE"] = "10"
    with tempfile.TemporaryDirectory() as folder:
        _write_cohort(folder)
        os.environ.update(DWIGEOM_HCP=folder, DWIGEOM_LESIONS=folder)
        for name in models.names():
            if name == "escnn" and not find_spec("escnn"):
                print("escnn is not installed, so it is left out")
                continue
            try:
                recipe = tasks.load_recipe(f"{name}-full")
                found = tasks.estimate(recipe if HAS_GPU else _small(recipe))
                row = {"seconds a step": found.seconds["training"] / found.steps}
                show(name, row | ({"GB": found.memory["device"] / 1e9} if HAS_GPU else {}))
            except Exception:  # the others are still worth knowing about
                print(f"{name} FAILED\n{traceback.format_exc()}")
                failed.append(name)
    sys.exit(bool(failed))


def against_the_cpu() -> None:
    """`register` and `segment` against one thread of the CPU, on a drawn brain"""
    brain, threads = datasets.simulate(voxel_size=3.0), torch.get_num_threads()
    moving, fixed, gaps = datasets.deformed_copy(brain, 1).scan, brain.scan, {}

    def both(task: Callable[..., Any], *scans: Any, **choices: Any) -> tuple[Any, Any]:
        torch.set_num_threads(1)
        plain = task(*scans, device="cpu", **choices)
        torch.set_num_threads(threads)
        return plain, task(*scans, **choices)

    for model in (None, "voxelmorph", "mvvs", "steerable"):
        a, b = (
            x.deformation.positions.cpu()
            for x in both(dwigeom.register, moving, fixed, model=model)
        )
        gaps[model or "pairwise"] = float((a - b).norm(dim=-1).numpy()[fixed.mask].mean())
    show("register, mean gap in mm", gaps)
    a, b = (result.labels[fixed.mask] for result in both(dwigeom.segment, fixed))
    show("segment", {"share of labels that agree": (agreed := float(np.mean(a == b)))})
    sys.exit(not (max(gaps.values()) < 0.3 and agreed > 0.99))


PARTS = [kernel_tests, table_1, full_recipes, against_the_cpu]


def outcome(part: str) -> tuple[str, str]:
    """Run a part as a process of its own, which a fault of the GPU can end without ending this."""
    command, start = [sys.executable, "-u", __file__, "--step", part], time.perf_counter()
    try:
        done = subprocess.run(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=PATIENCE
        )
        verdict, output = "FAILED" if done.returncode else "passed", done.stdout
    except subprocess.TimeoutExpired as error:
        verdict, output = "FAILED to finish", error.stdout or b""
    text = output.decode(errors="replace").replace(str(ROOT), ".").replace(str(Path.home()), "~")
    return f"{verdict} in {time.perf_counter() - start:.0f} s", text


def setting() -> list[str]:
    facts = [f"Date: {date.today()}", f"System: {platform.platform()}"]
    facts.append(f"Python {platform.python_version()}")
    for package in ("dwigeom", "torch", "triton"):
        with suppress(PackageNotFoundError):
            facts[-1] += f", {package} {version(package)}"
    if not HAS_GPU:
        return [
            *facts,
            "**No GPU was found. All of this ran on the CPU, and says nothing of one.**",
        ]
    gpu = torch.cuda.get_device_properties(0)
    size, kind = gpu.total_memory / 1e9, f"sm_{gpu.major}{gpu.minor}"
    return [*facts, f"GPU: {gpu.name}, {size:.0f} GB, {kind}, CUDA {torch.version.cuda}"]


def main() -> None:
    warnings.filterwarnings("error", ".*kernels failed their check")  # or the reference would pass
    options(__doc__, steps=PARTS)
    summary, details = setting(), []
    print(*summary, sep="\n")
    for part in PARTS:
        verdict, text = outcome(part.__name__)
        summary.append(f"{part.__doc__}: **{verdict}**")
        details += [f"## {part.__doc__}", textwrap.indent(text, "    ")]
        print(summary[-1], flush=True)
        listed = "\n".join(f"- {line}" for line in summary)
        with atomic(PAGE) as scratch:
            scratch.write_text("\n\n".join(["# dwigeom's GPU check", listed, *details]), "utf-8")
    print(f"Please read {PAGE}, and send it to us.")
    sys.exit(any("FAILED" in line for line in summary))


if __name__ == "__main__":
    main()
