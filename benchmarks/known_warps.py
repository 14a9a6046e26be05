"""dwigeom, mrregister and DIPY's SyN on five deformed copies of the sample. Needs MRtrix3."""

import tempfile
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from statistics import mean

import peers
from harness import conclude, options, show

from dwigeom import datasets
from dwigeom.datasets.real import sample_folder
from dwigeom.tasks import score_registration
from dwigeom.tasks.comparison import write_scan
from dwigeom.warp import Deformation

METHODS = ("dwigeom", "mrregister", "syn")
TABLES = {1: {1000: 30}, 2: {1000: 20}, 3: {1000: 45}, 4: {1500: 30}, 5: {1000: 24}}  # by seed


def copies(original: datasets.Subject) -> Iterator[tuple[int, datasets.Subject]]:
    for seed, shells in TABLES.items():
        bvals, bvecs = datasets.gradient_table(shells, seed=seed)
        yield seed, datasets.deformed_copy(original, seed, bvals=bvals, bvecs=bvecs)


def main() -> None:
    chosen = options(__doc__)

    original, rows = datasets.sample(fallback=False), []
    for seed, copy in copies(original):
        with tempfile.TemporaryDirectory() as scratch:
            folder = write_scan(copy.scan, Path(scratch))
            for method in METHODS:
                cost = peers.run(method, sample_folder(), folder, folder / method)
                deformation = Deformation.load(folder / method / "deformation.nii.gz")
                scores = score_registration(copy, original, deformation)
                rows.append({"seed": seed, "method": method, **scores, **cost})
                show(f"copy {seed}, {method}", rows[-1])
        rows.append(
            {"seed": seed, "method": "truth", **score_registration(copy, original, copy.truth)}
        )

    def average(method: str, key: str) -> float:
        return mean(row[key] for row in rows if row["method"] == method)

    for method in METHODS:
        show(
            f"mean, {method}",
            {key: average(method, key) for key in ("dice", "error_mm", "seconds")},
        )
    targets = {
        "lower error than mrregister": average("dwigeom", "error_mm")
        < average("mrregister", "error_mm"),
        "higher Dice than mrregister": average("dwigeom", "dice") > average("mrregister", "dice"),
    }
    figures = {"mrtrix": peers.mrtrix_version(), "dipy": version("dipy"), "rows": rows}
    conclude("known_warps", figures, targets, chosen.record)


if __name__ == "__main__":
    main()
