"""dwigeom, mrregister and DIPY's SyN on five deformed copies of the sample. Needs MRtrix3."""

import tempfile
from importlib.metadata import version
from pathlib import Path
from statistics import mean

from benchmarks.common import peers
from benchmarks.common.harness import Row, command_line, conclude, show
from benchmarks.common.scores import column
from dwigeom import datasets
from dwigeom.datasets.real import sample_folder
from dwigeom.tasks import score_registration
from dwigeom.tasks.learning.comparison import write_scan

METHODS = ("dwigeom", "mrregister", "syn")
TABLES = {1: (1000, 30), 2: (1000, 20), 3: (1000, 45), 4: (1500, 30), 5: (1000, 24)}  # by seed


def main() -> None:
    chosen, rows = command_line(__doc__).parse_args(), list[Row]()
    original = datasets.sample(fallback=False)
    for seed, (b, directions) in TABLES.items():
        bvals, bvecs = datasets.gradient_table({b: directions}, seed=seed)
        copy = datasets.deformed_copy(original, seed, bvals=bvals, bvecs=bvecs)
        with tempfile.TemporaryDirectory() as scratch:
            folder = write_scan(copy.scan, Path(scratch))
            found: Row = {
                method: peers.register(method, sample_folder(), folder) for method in METHODS
            }
        found["truth"] = copy.truth, {}
        for method, (deformation, cost) in found.items():
            scores = score_registration(copy, original, deformation)
            rows.append({"seed": seed, "method": method, **scores, **cost})
            show(f"copy {seed}, {method}", rows[-1])

    ours, theirs = (
        {key: mean(column(rows, key, method=method)) for key in ("dice", "error_mm")}
        for method in ("dwigeom", "mrregister")
    )
    targets = {
        "lower error than mrregister": ours["error_mm"] < theirs["error_mm"],
        "higher Dice than mrregister": ours["dice"] > theirs["dice"],
    }
    figures = {"mrtrix": peers.mrtrix_version(), "dipy": version("dipy"), "rows": rows}
    conclude("known_warps", figures, targets, chosen.record)


if __name__ == "__main__":
    main()
