"""How the commands' cost grows with the voxels and the scans, and how soon they answer."""

import tempfile
from dataclasses import replace
from itertools import cycle
from pathlib import Path

import torch

from benchmarks.common.harness import DWIGEOM, Row, command_line, conclude, measure, show
from dwigeom import datasets, geometry, io, warp


def costs(scans: list[io.Scan], factor: float, folder: Path) -> list[Row]:
    """Resample the pair to `factor` times the voxels, and run each command as a whole process."""
    for n, scan in enumerate(scans):
        grid = geometry.Grid.of(scan)
        grid = grid.respaced(grid.spacing / factor ** (1 / 3))
        pull = warp.Deformation.from_matrix(torch.eye(4), grid)
        finer = warp.resample_scan(replace(scan, mask=None), pull, reorient=False)
        finer.save(folder / f"{n}.nii.gz")
    moving, fixed = folder / "0.nii.gz", folder / "1.nii.gz"
    jobs = {
        "register": (moving, fixed, "-o", folder),
        "segment": (fixed, "-o", folder / "l.nii.gz"),
    }
    return [
        {"job": job, "voxels": finer.b0.size, **measure(*DWIGEOM, job, *words, "--force")}
        for job, words in jobs.items()
    ]


def template_cost(scans: list[io.Scan], count: int, folder: Path) -> Row:
    """Build a template from `count` copies of the pair's scans, so that only their number grows."""
    files = [folder / f"copy{n}.nii.gz" for n in range(count)]
    for scan, file in zip(cycle(scans), files):
        scan.save(file)
    words = *files, "--rounds", 1, "-o", folder / f"template{count}"
    return {"scans": count, **measure(*DWIGEOM, "template", *words)}


def main() -> None:
    record, sample = command_line(__doc__).parse_args().record, datasets.sample(fallback=False)
    scans = [datasets.deformed_copy(sample, 1).scan, sample.scan]
    with tempfile.TemporaryDirectory() as name:
        small, large = (costs(scans, factor, Path(name)) for factor in (1, 10))
        few, many = (template_cost(scans, count, Path(name)) for count in (4, 16))
        (huge := Path(name) / "huge.mif").write_text("mrtrix image\ndim: 9000,9000,9000,99\nEND\n")
        refusal = measure(*DWIGEOM, "register", huge, huge, "-o", Path(name) / "no", status=2)
    help_seconds = min(measure(*DWIGEOM, "--help")["seconds"] for _ in range(3))
    for row in (*small, *large):
        show(f"{row['job']}, {row['voxels']} voxels", row)
    for row in (few, many):
        show(f"template, {row['scans']} scans", row)
    targets = {
        "time and memory grow no faster than the voxels": all(
            b[key] / a[key] <= b["voxels"] / a["voxels"]
            for a, b in zip(small, large, strict=True)
            for key in ("seconds", "peak_gb")
        ),
        "a template's memory is level, to 10%": many["peak_gb"] <= 1.1 * few["peak_gb"],
        "its time is in proportion, to 10%": many["seconds"] <= 4.4 * few["seconds"],
        "refusal in 2 s and 0.2 GB": refusal["seconds"] < 2 and refusal["peak_gb"] < 0.2,
        "--help in half a second": help_seconds < 0.5,
    }
    figures = {"rows": [*small, *large], "refusal": refusal, "help_seconds": help_seconds}
    conclude("scaling", {**figures, "templates": [few, many]}, targets, record)


if __name__ == "__main__":
    main()
