"""`dwigeom train --estimate` against the real run, each as a whole process with an empty cache."""

import os
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

from benchmarks.common.harness import DWIGEOM, Row, command_line, conclude, measure, show
from dwigeom import datasets
from dwigeom.datasets.downloads import cache_folder

RECIPES = "voxelmorph mvvs steerable bundle se3-small pq-tensor-field unet"
UNITS = {"seconds": 1, "minutes": 60, "GB": 1, "MB": 1e-3}


def figure(label: str, text: str) -> float:
    number, unit = re.findall(rf"^{label}: ([\d.]+) (\w+)", text, re.MULTILINE)[0]
    return float(number) * UNITS[unit]


def compared(name: str, cache: Path) -> Row:
    command = [*DWIGEOM, "train", name, "-q"]
    shutil.rmtree(cache / "prepared", ignore_errors=True)
    text = subprocess.check_output([*command, "--estimate"], text=True)
    shutil.rmtree(cache / "prepared", ignore_errors=True)
    real = measure(*command, "-o", cache / name)
    return real | {"estimate": figure("time", text), "estimate_gb": figure("peak memory", text)}


def main() -> None:
    chosen, rows = command_line(__doc__, names="time only these recipes").parse_args(), []
    datasets.sample(fallback=False), datasets.person(9)  # a download is no part of either
    with tempfile.TemporaryDirectory() as folder:
        for kept in cache_folder().iterdir():
            if kept.name != "prepared":
                Path(folder, kept.name).symlink_to(kept)
        os.environ["DWIGEOM_CACHE"] = folder
        for name in chosen.names or [f"{name}-quick" for name in RECIPES.split()]:
            rows.append({"recipe": name, **compared(name, Path(folder))})
            show(name, rows[-1])
    within = all(abs(row["estimate"] / row["seconds"] - 1) <= 0.25 for row in rows)
    conclude("estimates", {"rows": rows}, {"each time within 25%": within}, chosen.record)


if __name__ == "__main__":
    main()
