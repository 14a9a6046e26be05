"""`dwigeom segment` on real scans against DIPY's HMRF, and the cost of dense inference."""

import tempfile
import time
from itertools import permutations
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import torch

import dwigeom
from benchmarks.common import pairs, peers
from benchmarks.common.harness import (
    DWIGEOM,
    Row,
    as_command,
    command_line,
    conclude,
    measure,
    show,
    timed,
)
from benchmarks.common.scores import dice, label_dice, warp_labels
from dwigeom import datasets, geometry, models, signal, warp
from dwigeom.anatomy import DEEP, KINDS
from dwigeom.io import load_image
from dwigeom.models.voxelwise import Samples

TISSUES = {"CSF": 1, "white": 3, "grey": 4}
MODELS = ("unet", "tensor-unet", "se3-small")
PAIRS = pairs.ONE_PERSON[:2]  # those with the same distortion
POSES = {"prone": (0.0, 0.0, np.pi), "oblique": (0.733, 0.586, 0.782)}  # the latter is 70°


def tissue_dice(labels: np.ndarray, truth: Any) -> Row:
    """Score the voxels that the reference labels. Subcortical counts as grey."""
    ours, theirs = np.where(labels == 2, 4, labels)[truth > 0], truth[truth > 0]
    found = {
        f"dice {name}": dice(ours == label, theirs == label) for name, label in TISSUES.items()
    }
    return {"dice": mean(found.values()), **found}


def against_t1() -> list[Row]:
    folder, truth, rows = pairs.real_folder(pairs.LABELLED), pairs.labelled().tissue, []
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "labels.nii.gz"
        words = ("segment", folder / "dwi.nii.gz", "--mask", folder / "mask.nii.gz", "-o", out)
        for name in MODELS:
            command = (*DWIGEOM, *words, "--model", name, "--force")
            cost = min((measure(*command) for _ in range(2)), key=lambda cost: cost["seconds"])
            rows.append({"method": name, **tissue_dice(load_image(out)[0], truth), **cost})
        for contrast in ("FA", "MD"):
            cost = measure(*as_command(peers.hmrf, folder, contrast, out))
            labels = load_image(out)[0]
            # Its classes have no names, so it gets the best way of naming them.
            named = (
                tissue_dice(np.array([0, *way])[labels], truth)
                for way in permutations(TISSUES.values())
            )
            best = max(named, key=lambda scores: scores["dice"])
            rows.append({"method": f"HMRF on {contrast}", **best, **cost})
    return rows


def posed(scan: dwigeom.Scan, turn: tuple[float, ...]) -> np.ndarray:
    """Return the structures of a scan that was resampled as if the head had been turned."""
    grid = geometry.Grid.of(scan)
    centre = grid.points()[torch.tensor(scan.brain)].mean(0)
    motion = geometry.rigid_motion(geometry.rotation_matrix(torch.tensor(turn)), 0 * centre, centre)
    cube = geometry.Grid.centred((110,) * 3, 2.0)
    cube.affine[:3, 3] += centre.numpy()
    turned = warp.resample_scan(scan, warp.Deformation.from_matrix(motion, cube))
    back = warp.Deformation.from_matrix(motion.inverse(), grid)
    return warp_labels(dwigeom.segment(turned).structures, cube.affine, back)


def deep_structures() -> Row:
    """Score the deep structures by model, by structure and by the pose of the head."""
    scan, truth = pairs.labelled().scan, pairs.labelled().structures
    results = {name: dwigeom.segment(scan, model=name) for name in MODELS[:2]}
    found: Row = {name: result.structures for name, result in results.items()}
    labels, tissue = results["unet"].labels, pairs.labelled().tissue
    ours, theirs = ((numbers == 4) | (numbers == 43) for numbers in (found["unet"], truth))
    diffusivity = 1000 * signal.mean_diffusivity(signal.fit_tensors(scan)).numpy()
    kinds = [kind for kind in KINDS if kind.numbers[0] in DEEP]
    poses = {name: label_dice(posed(scan, turn), truth) for name, turn in POSES.items()}
    return {
        "deep": {name: label_dice(numbers, truth) for name, numbers in found.items()},
        "structures": {kind.name: label_dice(found["unet"], truth, kind.numbers) for kind in kinds},
        "poses": poses,
        "without_nuclei": tissue_dice(labels, tissue * (labels != 2)),
        "ventricles_md": {
            "only theirs": float(np.median(diffusivity[theirs & ~ours])),
            "only ours": float(np.median(diffusivity[ours & ~theirs])),
        },
    }


def equal_share(ours: Any, theirs: np.ndarray) -> float:
    """Return the share of equal labels, where both have one."""
    return float((ours == theirs)[(ours > 0) & (theirs > 0)].mean())


def agreement(fixed: dwigeom.Scan, moving: dwigeom.Scan) -> float:
    """Compare the labels of two scans of one person, after a rigid alignment."""
    pull = dwigeom.register(moving, fixed, transform="rigid", device="cpu").deformation
    carried = warp_labels(dwigeom.segment(moving).labels, moving.affine, pull)
    return equal_share(carried, dwigeom.segment(fixed).labels)


def true_agreement() -> float:
    """Return what `agreement` would give for the true labels of two scans at 3 mm."""
    grid = geometry.Grid.centred((70, 76, 70), 3.0)
    turn = geometry.rigid_motion(geometry.rotation_matrix(torch.tensor([0.4, 0.3, 0.0])))
    tilted = geometry.Grid(grid.shape, turn.numpy() @ grid.affine)
    ours, theirs = (datasets.person(6, grid=own).tissue for own in (grid, tilted))
    pull = warp.Deformation.from_matrix(torch.eye(4), grid)
    return equal_share(ours, warp_labels(theirs, tilted.affine, pull))


def noise(name: str, side: int) -> tuple:
    model: Any = models.build(name).eval().requires_grad_(False)
    index, points = torch.randint(1, 1000, [side] * 3), len(model.sampling.points)
    return model, Samples(index, torch.randn(1000, 30), torch.randn(30, 1, points) / 5), index > 0


def dense_gain(name: str) -> float:
    """Return the time per voxel of separate windows, at their best batch size, over dense."""
    model, samples, wanted = noise(name, 52)
    corners, times = wanted.nonzero()[::100], []
    for batch in (20, 100, 20, 100):
        start = time.perf_counter()
        for part in corners[:400].split(batch):
            logits = model(samples.windows(part - 3, (7, 7, 7)))
        times.append((time.perf_counter() - start) / 400)
    seconds, dense = timed(model.predict, samples, wanted)
    assert (dense[part.unbind(1)] - logits.flatten(1).softmax(1)).abs().max() < 1e-3
    return min(times) * wanted.numel() / seconds


def predict(side: str) -> None:
    model, samples, wanted = noise("se3-small", int(side))
    model.predict(samples, wanted)


def main() -> None:
    chosen = command_line(__doc__).parse_args()
    rows = against_t1()
    for row in rows:
        show(row["method"], row)
    agreed = {a: agreement(pairs.real_scan(a), pairs.real_scan(b)) for a, b in PAIRS}
    gains = {name: dense_gain(name) for name in ("se3-small", "se3-large")}
    peaks = {str(side): measure(*as_command(predict, side))["peak_gb"] for side in (48, 104)}
    figures: Row = {"agreement": agreed, "dense_gain": gains, "peak_gb": peaks}
    figures |= deep_structures()
    for key, values in figures.items():
        show(key, values)
    deep = figures["deep"]["unet"]
    targets = {
        "mean Dice at least 0.80": rows[0]["dice"] >= 0.8,
        "deep structures at least 0.75": deep >= 0.75,
        "a pose costs at most 0.02": deep - min(figures["poses"].values()) <= 0.02,
        "at most 1.25 times as slow as se3-small": rows[0]["seconds"] <= 1.25 * rows[2]["seconds"],
        "under 3 GB": rows[0]["peak_gb"] < 3,
        "two scans of one person agree to 0.88": min(agreed.values()) >= 0.88,
        "dense 15 times faster than windows": min(gains.values()) >= 15,
        "dense under 4 GB": max(peaks.values()) < 4,
    }
    figures |= {"true_agreement": true_agreement(), "rows": rows}
    conclude("segmentation", figures, targets, chosen.record)


if __name__ == "__main__":
    main()
