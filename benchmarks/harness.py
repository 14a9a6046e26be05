"""What the benchmarks share: their options, timing a whole process, and recording a result."""

import argparse
import io
import json
import os
import platform
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from dwigeom.io.atomic import atomic

RESULTS = Path(__file__).parents[1] / "dwigeom" / "recorded"
RUNS = Path(os.environ.get("DWIGEOM_RUNS", "runs"))
PROFILE = os.environ.get("DWIGEOM_PROFILE") or "quick"
RELEASE = "f6005a8"  # the commit that speed is measured against
# FreeSurfer's lateral ventricles, brain stem, four nuclei, hippocampus and amygdala.
DEEP = (4, 43, 16, 10, 49, 11, 50, 12, 51, 13, 52, 17, 53, 18, 54)
# A child's peak memory starts at its parent's, so a small process stands between the two.
_METER = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.run(sys.argv[1:], stdout=sys.stderr).returncode
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(status)
"""


def options(
    summary: str, *, scans: bool = False, names: bool = False, steps: Sequence[Callable] = ()
) -> argparse.Namespace:
    """Parse the command line. `--step NAME WORDS` runs one of `steps` alone, to be measured."""
    parser = argparse.ArgumentParser(description=summary)
    parser.add_argument("--record", action="store_true", help="update dwigeom/recorded")
    parser.add_argument("--step", nargs="+", help=argparse.SUPPRESS)
    if scans:
        parser.add_argument("--scans", type=Path, default=os.environ.get("DWIGEOM_TEST_SCANS"))
    if names:
        parser.add_argument("names", nargs="*", help="do and record only these runs")
    found = parser.parse_args()
    if found.step:
        {step.__name__: step for step in steps}[found.step[0]](*found.step[1:])
        sys.exit()
    if scans and found.scans is None:
        parser.error("give --scans, or set DWIGEOM_TEST_SCANS")
    return found


def measure(*command: object, status: int = 0) -> dict[str, float]:
    """Run a command; return its wall-clock seconds and the peak GB of its largest process."""
    words = [sys.executable, "-c", _METER, *map(str, command)]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    if done.returncode != status:
        raise SystemExit(f"{' '.join(words[3:])} failed:\n{done.stderr}")
    seconds, peak = map(float, done.stdout.split())
    return {"seconds": seconds, "peak_gb": peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)}


def machine() -> str:
    """Name the GPU if there is one, and otherwise the processor."""
    import torch

    if torch.cuda.is_available():
        return torch.cuda.get_device_name()
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return f"{os.cpu_count()} cores of {names[0] if names else platform.processor()}"


def write_json(path: Path, value: Any, decimals: int | None = None) -> None:
    if decimals:
        value = json.loads(json.dumps(value), parse_float=lambda text: round(float(text), decimals))
    with atomic(path) as scratch:
        scratch.write_text(json.dumps(value, indent=1) + "\n")


def conclude(name: str, figures: dict[str, Any], targets: dict[str, bool], record: bool) -> None:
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


def kept(path: Path, compute: Callable[[], Any]) -> Any:
    """Return the JSON in `path`, computing it first if need be. That lets a long study resume."""
    if not path.exists():
        write_json(path, compute())
    return json.loads(path.read_text())


def show(label: str, row: dict[str, Any]) -> None:
    figures = (f"{key} {value:.3f}" for key, value in row.items() if isinstance(value, float))
    print(f"{label:<45} {'  '.join(figures)}", flush=True)


def dice(ours: np.ndarray, theirs: np.ndarray, labels: Sequence[int] = DEEP) -> float:
    """Return the mean Dice of those `labels` that `theirs` has."""
    pairs = ((ours == label, theirs == label) for label in labels)
    return float(np.mean([2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in pairs if b.any()]))


@contextmanager
def released() -> Iterator[Path]:
    """Yield a folder that holds the package as it was at `RELEASE`. It needs a git clone."""
    command = ["git", "-C", str(RESULTS.parents[1]), "archive", "--format=zip", RELEASE, "dwigeom"]
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(subprocess.check_output(command))).extractall(folder)
        yield Path(folder)
