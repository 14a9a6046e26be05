"""A benchmark's options, the timing of a call or of a whole process, and the record of a result.

It imports no torch, which the processes of other programs must not pay for.
"""

import argparse
import io
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import date
from importlib.metadata import version
from pathlib import Path
from typing import Any

from dwigeom.io.atomic import atomic

Row = dict[str, Any]
ROOT = Path(__file__).resolve().parents[2]
RESULTS = ROOT / "dwigeom" / "recorded"
RELEASE = "f6005a8"  # the commit that speed is measured against
PYTHON = (sys.executable, "-P")  # with -P, PYTHONPATH can put the release before this checkout
DWIGEOM = (*PYTHON, "-m", "dwigeom")
# A child's peak memory starts at its parent's, so a small process stands between the two.
_METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.run(sys.argv[1:], stdout=sys.stderr).returncode
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def command_line(summary: str | None, *, names: str = "") -> argparse.ArgumentParser:
    """Return a parser that knows `--record`, and any `names`, of which that is the help."""
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=summary, formatter_class=formatter)
    parser.add_argument("--record", action="store_true", help="update dwigeom/recorded")
    if names:
        parser.add_argument("names", nargs="*", help=names)
    return parser


def as_command(function: Callable[..., Any], *words: object) -> list[str]:
    """Return the command that calls a benchmark's `function` with `words`, as strings."""
    module = sys.modules[function.__module__].__spec__  # it knows the true name of `__main__`
    assert module is not None, "run this with python -m"
    imports = f"import sys; sys.path.append({str(ROOT)!r}); import {module.name} as module"
    return [
        *PYTHON,
        "-c",
        f"{imports}; module.{function.__name__}(*sys.argv[1:])",
        *map(str, words),
    ]


def measure(*command: object, status: int = 0) -> dict[str, float]:
    """Run a command; return its wall-clock seconds and the peak GB of its largest process."""
    words = [sys.executable, "-c", _METER, *map(str, command)]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    if done.returncode != status:
        raise SystemExit(f"{' '.join(words[3:])} failed:\n{done.stderr}")
    seconds, peak = map(float, done.stdout.split())
    return {"seconds": seconds, "peak_gb": peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)}


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """Return the seconds of one call, with all that it left a GPU to do, and its result."""
    import torch

    wait = torch.cuda.synchronize if torch.cuda.is_available() else torch.cpu.synchronize
    wait()
    start, result = time.perf_counter(), function(*arguments)
    wait()
    return time.perf_counter() - start, result


@contextmanager
def released() -> Iterator[tuple[str, str]]:
    """Yield the words that make a command use dwigeom as it was at `RELEASE`. Needs a git clone."""
    command = ["git", "-C", str(ROOT), "archive", "--format=zip", RELEASE, "dwigeom"]
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(subprocess.check_output(command))).extractall(folder)
        yield "env", f"PYTHONPATH={folder}"


def machine() -> str:
    """Name the GPU if there is one, and otherwise the processor."""
    import torch

    if torch.cuda.is_available():
        return torch.cuda.get_device_name()
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{os.cpu_count()} cores of {names[0] if names else platform.processor()}"


def show(label: str, row: Row) -> None:
    figures = (f"{key} {value:.3f}" for key, value in row.items() if isinstance(value, float))
    print(f"{label:<45} {'  '.join(figures)}", flush=True)


def write_json(path: Path, value: Any, decimals: int | None = None) -> None:
    if decimals:
        value = json.loads(json.dumps(value), parse_float=lambda text: round(float(text), decimals))
    with atomic(path) as scratch:
        scratch.write_text(json.dumps(value, indent=1) + "\n")


def conclude(name: str, figures: Row, targets: dict[str, bool], record: bool) -> None:
    """Print the targets, write dwigeom/recorded/NAME.json if asked, and exit with 1 on a miss."""
    for target, met in targets.items():
        print(f"{'met   ' if met else 'MISSED'}  {target}")
    if record:
        run = {
            "date": date.today().isoformat(),
            "machine": machine(),
            "torch": version("torch"),
            **figures,
            "targets": {target: bool(met) for target, met in targets.items()},
        }
        write_json(RESULTS / f"{name}.json", run, decimals=4)
    sys.exit(not all(targets.values()))
