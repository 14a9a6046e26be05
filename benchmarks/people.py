"""Whether the twenty people differ as real people do, and look enough like a real scan."""

import time
from statistics import mean

import torch
from harness import conclude, dice, options, show

import dwigeom
from dwigeom import datasets, geometry, warp
from dwigeom.datasets.simulation.people import TEST

REAL = ("philips-16dir", "philips-32dir")


def between(moving: datasets.Subject, fixed: datasets.Subject) -> dict[str, float]:
    result = dwigeom.register(moving.scan, fixed.scan, transform="affine")
    grid = geometry.Grid(moving.structures.shape, moving.scan.affine)
    carried = warp.resample(torch.tensor(moving.structures), grid, result.deformation, labels=True)
    return {**result.metrics["after"], "dice": dice(carried.numpy(), fixed.structures)}


def main() -> None:
    chosen = options(__doc__, scans=True)
    subjects = [datasets.person(index) for index in TEST]
    start = time.perf_counter()
    datasets.person(TEST[0], seed=1)
    seconds = time.perf_counter() - start

    pairs, real = [], []
    for moving, fixed in zip(subjects, subjects[1:] + subjects[:1], strict=True):
        pairs.append({"pair": f"{moving.scan.name} to {fixed.scan.name}", **between(moving, fixed)})
    scans = {"sample": datasets.sample(fallback=False).scan}
    for name in REAL:
        folder = chosen.scans / name
        scans[name] = dwigeom.load(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz")
    for name, scan in scans.items():
        for fixed in subjects[:2]:
            scores = dwigeom.register(scan, fixed.scan).metrics["after"]
            real.append({"pair": f"{name} to {fixed.scan.name}", **scores})
    for row in pairs + real:
        show(row["pair"], row)
    targets = {
        "people differ by over 12 degrees": min(row["angle"] for row in pairs) > 12,
        "their deep structures overlap by under 0.8": max(row["dice"] for row in pairs) < 0.8,
        "real scans register to under 17 degrees": mean(row["angle"] for row in real) < 17,
        "with an FA correlation over 0.6": mean(row["fa_corr"] for row in real) > 0.6,
    }
    conclude("people", {"pairs": pairs, "real": real, "seconds": seconds}, targets, chosen.record)


if __name__ == "__main__":
    main()
