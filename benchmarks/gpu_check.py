"""Try all that dwigeom does on a GPU, and write a page about it. It uses no data of yours.

Each step has parts, and each part is a process of its own, which a fault of the GPU can end without
ending the others. Results are written as they come, and a part that has passed is not done again.
Without a GPU it runs on the CPU, with everything made small, and the page says so.
"""

import fcntl
import json
import math
import os
import platform
import re
import subprocess
import sys
import tempfile
import textwrap
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from datetime import date
from importlib.metadata import PackageNotFoundError, version
from itertools import islice
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from torch.autograd import DeviceType

from benchmarks.common.harness import (
    RESULTS,
    ROOT,
    Row,
    as_command,
    command_line,
    machine,
    timed,
    write_json,
)
from benchmarks.common.study import matching
from benchmarks.miniature import write_cohort
from benchmarks.speed import manifold_convolution as bench
from benchmarks.speed import torch_forms
from dwigeom import ops, tasks
from dwigeom.io.atomic import atomic
from dwigeom.training import caching
from dwigeom.training.loop import Trainer, accelerate

HAS_GPU = torch.cuda.is_available()
FIGURES = "figures: "  # starts the line in which a part hands over its results
TESTS = {"kernels": "ops/test_convolution.py", "networks": "test_gpu.py"}
MAIN = ("steerable", "mvvs", "voxelmorph", "se3-small", "bundle", "pq-tensor-field", "lesion-cnn")
FULL = (*MAIN, "mvc", "steerable-coupled", "se3-large")
LOCK = os.open(__file__, os.O_RDONLY)


def layers(part: str) -> None:
    """The kernels, every layer, `register` and `segment`, against the CPU"""
    import pytest

    words = ["-q", "--tb=short", "-p", "no:cacheprovider", "-k", "cuda" * (part == "kernels")]
    sys.exit(pytest.main([str(ROOT / "tests" / TESTS[part]), *words]))


@contextmanager
def alone() -> Iterator[None]:
    """Wait until every other part has ended or waits too. Each holds a share of one lock."""
    torch.cuda.empty_cache()
    fcntl.flock(LOCK, fcntl.LOCK_UN)  # not every kernel drops a share while it waits for the whole
    fcntl.flock(LOCK, fcntl.LOCK_EX)
    yield
    torch.cuda.empty_cache()
    fcntl.flock(LOCK, fcntl.LOCK_UN)


def _training_steps(recipe: tasks.Recipe, folder: str) -> Iterator[torch.Tensor]:
    """Return the endless steps of the real training loop, on two subjects."""
    few = {"train": 2, "validation": 1, "scans": recipe.data.scans and 4, "repeats": 0.0}
    if recipe.data.source == "folder":
        write_cohort(folder)
    os.environ.update(DWIGEOM_HCP=folder, DWIGEOM_LESIONS=folder)
    task, accelerator = tasks.open_task(recipe.changed(data=few).capped(10**9)), accelerate()
    task.model.to(accelerator.device)
    caching.fill(task, 1)
    return Trainer(task, accelerator, Path(folder), {}).steps(0, 10**9)


def _profiled(step: Callable[[], Any]) -> Row:
    with torch.profiler.profile() as profile:
        timed(step)
    kind = DeviceType.CUDA if HAS_GPU else DeviceType.CPU
    key = "self_device_time_total" if HAS_GPU else "self_cpu_time_total"
    events = [event for event in profile.key_averages() if event.device_type == kind]
    events = [event for event in events if not event.key.startswith("Optimizer.")]  # a heading
    times = Counter[str]()
    for event in events:
        times[f"{event.key[:150]} × {event.count}"] += getattr(event, key) / 1e6
    return {
        "launches": sum(event.count for event in events),
        "busy_seconds": times.total(),
        "slowest": dict(times.most_common(25)),
        "peak_gb": torch.cuda.max_memory_allocated() / 1e9 if HAS_GPU else 0,
    }


def steps(name: str) -> Row:
    """A few steps of each recipe for a GPU at its full size, with drawn brains in place of HCP"""
    warnings.filterwarnings("ignore", ".*has fewer subjects")
    os.environ.update({} if HAS_GPU else {"DWIGEOM_VOXEL_SIZE": "10"})
    recipe = tasks.load_recipe(name)
    figures: Row = {"steps": _length(recipe)}
    if not HAS_GPU:
        crop, windows = recipe.training.crop, min(recipe.training.windows, 2)
        recipe = recipe.changed(training={"crop": crop and min(crop, 16), "windows": windows})
    with tempfile.TemporaryDirectory() as folder:
        endless = _training_steps(recipe, folder)
        next(endless)  # this step compiles
        with alone():
            # The examples that were made during the wait would flatter a short timing.
            list(islice(endless, 32 if "unet" in name and HAS_GPU else 1))
            count, seconds = 0, 0.0
            while seconds < (1.5 if HAS_GPU else 0.1):  # in few rounds, as each waits for the GPU
                more = max(count, 3)
                count, seconds = count + more, seconds + timed(list, islice(endless, more))[0]
            figures |= {"step_seconds": seconds / count} | _profiled(endless.__next__)
            del endless  # and with it whatever makes its examples
    return figures


def _length(recipe: tasks.Recipe) -> int:
    """Return the steps of the whole run. A segmenter's epoch is a brain of 1.27 litres."""
    data, training = recipe.data, recipe.training
    epoch = data.scans or data.train
    if "squarings" not in recipe.model:
        window = training.windows * ((training.crop or 1) * recipe.model["voxel_size"]) ** 3
        epoch = training.examples or math.ceil(1.27e6 / window)
    return training.steps(epoch)[1]


def table_1(part: str) -> Row:
    """Table 1 of Bouza, Yang and Vemuri: our kernel beside forms in torch"""

    def compiled(x: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
        return reference(x, weight, backend="reference")

    reference, case = torch.compile(ops.mvc, disable=not HAS_GPU), "MVC, 1→1 at 80³"
    bench.CASES.update({} if HAS_GPU else {case: (1, 1, 12, 1)})
    form = compiled if part == "compiled" else getattr(torch_forms, part.removesuffix("_on_cpu"))
    ours = bench.inputs(*bench.CASES[case])
    theirs = [x.cpu() for x in ours] if part.endswith("_on_cpu") else ours
    calls = {"ours": (bench.fused, ours, False), "theirs": (form, theirs, False)}
    found, wanted = (bench.run(*call)[1].cpu() for call in calls.values())  # these calls compile
    assert (found - wanted).norm() < 1e-3 * wanted.norm()
    with alone():
        torch.set_num_threads(os.cpu_count() or 1)
        rounds = {"ours": range(10), "theirs": range(2 if theirs[0].is_cpu else 10)}
        return {key: min(bench.run(*call)[0] for _ in rounds[key]) for key, call in calls.items()}


def chapters(name: str) -> dict[str, str]:
    """The chapters' cells as scripts, in the gpu profile"""
    import plotly.io

    (path,) = (ROOT / "book").glob(f"*/{name}.md")
    usual = {"DWIGEOM_PROFILE": "gpu" if HAS_GPU else "quick", "DWIGEOM_RUNS": str(ROOT / "runs")}
    os.environ.update(usual | dict(os.environ), MPLBACKEND="Agg")
    text, names = path.read_text("utf-8"), {"__name__": "__main__"}
    cell = r"(?ms)^```\{code-cell\}[^\n]*\n(?:---\n.*?^---\n|(?::[^\n]*\n)*)(.*?)^```$"
    with tempfile.TemporaryDirectory() as folder, patch.object(plotly.io, "show"):
        os.chdir(folder)
        for found in re.finditer(cell, text):
            if not found[1].startswith("%%"):
                lines = "\n" * text.count("\n", 0, found.start(1))  # for a traceback's numbers
                exec(compile(lines + found[1], path, "exec"), names)
    return {"profile": os.environ["DWIGEOM_PROFILE"]}


def _chapters_by_cost() -> list[str]:
    """Those that train from a recipe come last, as they take minutes to an hour."""
    texts = {path.stem: path.read_text("utf-8") for path in sorted(ROOT.glob("book/*/*.md"))}
    names = [name for name, text in texts.items() if "\n## Key points" in text]
    return sorted(names, key=lambda name: "run_folder(" in texts[name])


STEPS: dict[Callable[[str], Any], Iterable[str]] = {
    layers: TESTS,
    steps: [*(f"{name}-full" for name in FULL), *(f"{name}-gpu" for name in MAIN), "unet-gpu"],
    table_1: ("unfold_on_cpu", "unfold", "shift_and_add", "compiled"),
    chapters: _chapters_by_cost(),
}
PARTS = {f"{step.__name__}/{part}": step for step, parts in STEPS.items() for part in parts}


def do_part(part: str) -> None:
    fcntl.flock(LOCK, fcntl.LOCK_SH)
    warnings.filterwarnings("error", ".*kernels failed their check")  # or the reference passes
    print(FIGURES + json.dumps(PARTS[part](part.partition("/")[2]) or {}))


def outcome(part: str, end: float) -> Row:
    command, start = as_command(do_part, part), time.perf_counter()
    if start > end:
        return {"verdict": "not reached", "seconds": 0}
    try:
        done = subprocess.run(
            command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, timeout=end - start
        )
        verdict, output = "FAILED" if done.returncode else "passed", done.stdout
    except subprocess.TimeoutExpired as error:
        verdict, output = "ran out of time", error.stdout or b""
    text = output.decode(errors="replace").replace(str(ROOT), ".").replace(str(Path.home()), "~")
    result = {"verdict": verdict, "seconds": time.perf_counter() - start}
    if verdict != "passed" or FIGURES not in text:
        return result | {"output": text[-200 if verdict == "passed" else -20000 :]}
    return result | json.loads(text.rpartition(FIGURES)[2].splitlines()[0])


def setting() -> dict[str, str]:
    facts = {"date": str(date.today()), "machine": machine(), "python": platform.python_version()}
    for package in ("torch", "triton"):
        with suppress(PackageNotFoundError):
            facts[package] = version(package)
    return facts | (
        {} if HAS_GPU else {"GPU": "none: this ran on the CPU, and says nothing of one"}
    )


def save(folder: Path, results: Row) -> None:
    write_json(folder / "gpu-check.json", setting() | {"parts": results}, decimals=5)
    lines = ["# dwigeom's GPU check\n", *(f"- {key}: {value}" for key, value in setting().items())]
    for part, result in results.items():
        lines.append(f"\n## {part}: {result['verdict']} in {result['seconds']:.0f} s\n")
        rest = {key: value for key, value in result.items() if key not in ("verdict", "seconds")}
        details = rest.get("output") or (json.dumps(rest, indent=1) if rest else "")
        lines.append(textwrap.indent(details, "    "))
    with atomic(folder / "gpu-check.md") as scratch:
        scratch.write_text("\n".join(lines), "utf-8")


def record(results: Row) -> None:
    """Put the parts in the book's own record, each with its card."""
    path, facts = RESULTS / "gpu_check.json", setting()
    parts, card = json.loads(path.read_text())["parts"], {"machine": facts.pop("machine")}
    for part, result in results.items():
        details = ("slowest", "output", "busy_seconds", "seconds")
        parts[part] = card | {key: result[key] for key in result if key not in details}
    write_json(path, facts | {"parts": parts}, decimals=5)


def main() -> None:
    parser = command_line(__doc__, names="steps, or parts such as steps/mvc-full")
    parser.epilog = "\n".join(f"  {step.__name__:<9}{step.__doc__}" for step in STEPS)
    parser.add_argument("--minutes", type=float, default=120, help="stop after so long")
    parser.add_argument("--jobs", type=int, default=1, help="parts at once; timings take turns")
    parser.add_argument("--again", action="store_true", help="also redo parts that have passed")
    parser.add_argument("-o", "--output", type=Path, default=ROOT / "_build", help="a folder")
    chosen = parser.parse_args()
    os.environ["PYTHONUNBUFFERED"] = "1"  # so that a part which is killed has shown its output
    end, kept = time.perf_counter() + 60 * chosen.minutes, ROOT / "_build" / "gpu-check.json"
    before = json.loads(kept.read_text()) if kept.exists() else {}
    results = before["parts"] if setting().items() <= before.items() else {}
    patterns = chosen.names or ["layers", "steps", "table_1"]
    wanted = matching(PARTS, [name + "/*" * ("/" not in name) for name in patterns])
    due = [p for p in wanted if chosen.again or results.get(p, {}).get("verdict") != "passed"]
    if chosen.jobs > 1:
        os.environ["OMP_NUM_THREADS"] = str(math.ceil((os.cpu_count() or 1) / chosen.jobs))
    with ThreadPoolExecutor(chosen.jobs) as pool:
        running = {pool.submit(outcome, part, end): part for part in due}
        for done in as_completed(running):
            results[running[done]] = done.result()
            for folder in {kept.parent, chosen.output}:
                save(folder, results)
            print(f"{running[done]}: {done.result()['verdict']}", flush=True)
    if chosen.record and HAS_GPU:
        record(results)
    print(f"Please read {chosen.output / 'gpu-check.md'}, and send it to us.")
    sys.exit(any(results.get(part, {}).get("verdict") != "passed" for part in wanted))


if __name__ == "__main__":
    main()
