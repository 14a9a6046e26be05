"""Try all that dwigeom does on a GPU, and write a page about it. It uses no data of yours.

Each step has parts, and each part is a process of its own, which a fault of the GPU can end without
ending the others. Results are written as they come, and a part that has passed is not done again.
Without a GPU it runs on the CPU, with everything made small, and the page says so.
"""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import textwrap
import time
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from datetime import date
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from harness import machine, write_json
from miniature import write_cohort
from study import chosen_from

from dwigeom import models, ops, tasks
from dwigeom.io.atomic import atomic
from dwigeom.tasks import estimation

ROOT, HAS_GPU = Path(__file__).resolve().parents[1], torch.cuda.is_available()
FIGURES = "figures: "  # starts the line in which a part hands over its results
TESTS = {"kernels": "ops/test_convolution.py", "networks": "test_gpu.py"}
FIRST = ("steerable", "mvvs", "mvc", "voxelmorph", "se3-small", "bundle", "pq-tensor-field")


def layers(part: str) -> None:
    """The kernels, every layer, `register` and `segment`, against the CPU"""
    import pytest

    words = ["-q", "-p", "no:cacheprovider", "-k", "cuda" if part == "kernels" else ""]
    sys.exit(pytest.main([str(ROOT / "tests" / TESTS[part]), *words]))


def steps(name: str) -> dict[str, Any]:
    """A few steps of each full recipe at its full size, on drawn brains"""
    warnings.filterwarnings("ignore", ".*has fewer subjects")
    os.environ.update({} if HAS_GPU else {"DWIGEOM_VOXEL_SIZE": "10"})
    recipe, slowest, timed = tasks.load_recipe(f"{name}-full"), {}, estimation._seconds_per_step
    if not HAS_GPU:
        crop = recipe.training.crop and min(recipe.training.crop, 16)
        small = replace(recipe.training, crop=crop, windows=min(recipe.training.windows, 2))
        recipe, estimation._SECONDS = replace(recipe, training=small), 0.1

    def profiled(trainer: Any) -> float:
        seconds = timed(trainer)
        with torch.profiler.profile() as profile:
            estimation._timed(list, trainer.steps(0, 1))
        key = "self_device_time_total" if HAS_GPU else "self_cpu_time_total"
        for event in sorted(profile.key_averages(), key=lambda event: -getattr(event, key))[:15]:
            slowest[f"{event.key[:90]} × {event.count}"] = getattr(event, key) / 1e6
        return seconds

    with tempfile.TemporaryDirectory() as folder:
        write_cohort(folder)
        os.environ.update(DWIGEOM_HCP=folder, DWIGEOM_LESIONS=folder)
        with patch.object(estimation, "_seconds_per_step", profiled):
            found = tasks.estimate(recipe)
    peak = {"peak_gb": found.memory["device"] / 1e9} if HAS_GPU else {}
    return {"step_seconds": found.seconds["training"] / found.steps, **peak, "slowest": slowest}


def table_1(part: str) -> dict[str, Any]:
    """Table 1 of Bouza, Yang and Vemuri: our kernel beside three forms in torch"""
    import manifold_convolution as bench

    def compiled(x: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
        return reference(x, weight, backend="reference")

    reference, case = torch.compile(ops.mvc, disable=not HAS_GPU), "MVC, 1→1 at 80³"
    bench.CASES.update({} if HAS_GPU else {case: (1, 1, 12, 1)})
    form = compiled if part == "compiled" else getattr(bench, part)
    row = bench.compare(case, False, form)[0]
    return {"ours": row["fused"], "theirs": row["seconds"], "ratio": row["ratio"]}


def chapters(name: str) -> None:
    """The chapters' cells as scripts, in the gpu profile"""
    import plotly.io

    (path,) = (ROOT / "book").glob(f"*/{name}.md")
    os.environ.update(DWIGEOM_PROFILE="gpu" if HAS_GPU else "quick", MPLBACKEND="Agg")
    os.environ.setdefault("DWIGEOM_RUNS", str(ROOT / "runs"))
    text, names = path.read_text("utf-8"), {"__name__": "__main__"}
    cell = r"(?ms)^```\{code-cell\}[^\n]*\n(?:---\n.*?^---\n|(?::[^\n]*\n)*)(.*?)^```$"
    with tempfile.TemporaryDirectory() as folder, patch.object(plotly.io, "show"):
        os.chdir(folder)
        for found in re.finditer(cell, text):
            if not found[1].startswith("%%"):
                lines = "\n" * text.count("\n", 0, found.start(1))  # for a traceback's numbers
                exec(compile(lines + found[1], path, "exec"), names)


def _chapters_by_cost() -> list[str]:
    """Those that train from a recipe come last, as they take minutes to an hour."""
    texts = {path.stem: path.read_text("utf-8") for path in sorted(ROOT.glob("book/*/*.md"))}
    names = [name for name, text in texts.items() if "\n## Key points" in text]
    return sorted(names, key=lambda name: "run_folder(" in texts[name])


STEPS: dict[Callable[[str], Any], Iterable[str]] = {
    layers: TESTS,
    steps: dict.fromkeys([*FIRST, *(name for name in models.names() if name != "escnn")]),
    table_1: ("unfold", "shift_and_add", "compiled"),
    chapters: _chapters_by_cost(),
}
PARTS = {f"{step.__name__}/{part}": step for step, parts in STEPS.items() for part in parts}


def outcome(part: str, patience: float) -> dict[str, Any]:
    command, start = [sys.executable, "-u", __file__, "--part", part], time.perf_counter()
    try:
        done = subprocess.run(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=patience
        )
        verdict, output = "FAILED" if done.returncode else "passed", done.stdout
    except subprocess.TimeoutExpired as error:
        verdict, output = "ran out of time", error.stdout or b""
    text = output.decode(errors="replace").replace(str(ROOT), ".").replace(str(Path.home()), "~")
    result = {"verdict": verdict, "seconds": time.perf_counter() - start}
    if verdict != "passed":
        return result | {"output": text[-6000:]}
    return result | (
        json.loads(text.rpartition(FIGURES)[2].splitlines()[0]) if FIGURES in text else {}
    )


def setting() -> dict[str, str]:
    facts = {"date": str(date.today()), "machine": machine(), "python": platform.python_version()}
    for package in ("torch", "triton"):
        with suppress(PackageNotFoundError):
            facts[package] = version(package)
    return facts | (
        {} if HAS_GPU else {"GPU": "none: this ran on the CPU, and says nothing of one"}
    )


def save(folder: Path, results: dict[str, Any]) -> None:
    write_json(folder / "gpu-check.json", setting() | {"parts": results}, decimals=5)
    lines = ["# dwigeom's GPU check\n", *(f"- {key}: {value}" for key, value in setting().items())]
    for part, result in results.items():
        lines.append(f"\n## {part}: {result['verdict']} in {result['seconds']:.0f} s\n")
        rest = {key: value for key, value in result.items() if key not in ("verdict", "seconds")}
        details = rest.get("output") or (json.dumps(rest, indent=1) if rest else "")
        lines.append(textwrap.indent(details, "    "))
    with atomic(folder / "gpu-check.md") as scratch:
        scratch.write_text("\n".join(lines), "utf-8")


def main() -> None:
    listed = "\n".join(f"  {step.__name__:<9}{step.__doc__}" for step in STEPS)
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=listed, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="steps, or parts such as steps/mvc")
    parser.add_argument("--minutes", type=float, default=120, help="stop after so long")
    parser.add_argument("--again", action="store_true", help="also redo parts that have passed")
    parser.add_argument("-o", "--output", type=Path, default=ROOT / "_build", help="a folder")
    parser.add_argument("--part", help=argparse.SUPPRESS)
    chosen = parser.parse_args()
    if chosen.part:
        warnings.filterwarnings("error", ".*kernels failed their check")  # or the reference passes
        print(FIGURES + json.dumps(PARTS[chosen.part](chosen.part.partition("/")[2]) or {}))
        return

    end, kept = time.perf_counter() + 60 * chosen.minutes, ROOT / "_build" / "gpu-check.json"
    before = json.loads(kept.read_text()) if kept.exists() else {}
    results = before["parts"] if setting().items() <= before.items() else {}
    patterns = chosen.names or ["layers", "steps", "table_1"]
    wanted = chosen_from(PARTS, [name + "/*" * ("/" not in name) for name in patterns])
    for part in wanted:
        is_due = chosen.again or results.get(part, {}).get("verdict") != "passed"
        if is_due and (left := end - time.perf_counter()) > 0:
            results[part] = outcome(part, left)
            for folder in {kept.parent, chosen.output}:
                save(folder, results)
        print(f"{part}: {results.get(part, {}).get('verdict', 'not reached')}", flush=True)
    print(f"Please read {chosen.output / 'gpu-check.md'}, and send it to us.")
    sys.exit(any(results.get(part, {}).get("verdict") != "passed" for part in wanted))


if __name__ == "__main__":
    main()
