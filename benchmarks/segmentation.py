"""`dwigeom segment` on real scans against DIPY's HMRF, and the cost of dense inference."""

import sys
import tempfile
import time
from itertools import permutations
from pathlib import Path
from statistics import mean

import numpy as np
from harness import DEEP, conclude, dice, measure, options, show

import dwigeom
from dwigeom.io import load_image, save_image

TISSUES = {"CSF": 1, "white": 3, "grey": 4}
MODELS = ("unet", "tensor-unet", "se3-small")
PAIRS = (("prisma-ortho", "prisma-2axis"), ("canon61-ortho", "canon61-headturn"))
POSES = {"prone": (0.0, 0.0, np.pi), "oblique": (0.733, 0.586, 0.782)}  # the latter is 70°


def load(folder: Path) -> dwigeom.Scan:
    return dwigeom.load(folder / "dwi.nii.gz", mask=folder / "mask.nii.gz")


def hmrf(folder: str, contrast: str, output: str) -> None:
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel
    from dipy.segment.tissue import TissueClassifierHMRF

    scan = load(Path(folder))
    fit = TensorModel(gradient_table(scan.bvals, bvecs=scan.bvecs)).fit(scan.data, mask=scan.mask)
    image = fit.fa if contrast == "FA" else fit.md.clip(0, 3e-3) / 3e-3
    labels = TissueClassifierHMRF(verbose=False).classify(image * scan.mask, 3, 0.1)[1]
    save_image(output, labels.astype(np.uint8), scan.affine)


def tissue_dice(labels: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """Score the voxels that the reference labels. Subcortical counts as grey."""
    ours, theirs = np.where(labels == 2, 4, labels)[truth > 0], truth[truth > 0]
    found = {f"dice {name}": dice(ours, theirs, [label]) for name, label in TISSUES.items()}
    return {"dice": mean(found.values()), **found}


def against_t1(folder: Path) -> list[dict]:
    truth, rows = load_image(folder / "tissue.nii.gz")[0], []
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch) / "labels.nii.gz"
        words = ("segment", folder / "dwi.nii.gz", "--mask", folder / "mask.nii.gz", "-o", out)
        for name in MODELS:
            command = (sys.executable, "-m", "dwigeom", *words, "--model", name, "--force")
            cost = min((measure(*command) for _ in range(2)), key=lambda cost: cost["seconds"])
            rows.append({"method": name, **tissue_dice(load_image(out)[0], truth), **cost})
        for contrast in ("FA", "MD"):
            cost = measure(sys.executable, __file__, "--step", "hmrf", folder, contrast, out)
            labels = load_image(out)[0]
            # Its classes have no names, so it gets the best way of naming them.
            named = (
                tissue_dice(np.array([0, *way])[labels], truth)
                for way in permutations(TISSUES.values())
            )
            best = max(named, key=lambda scores: scores["dice"])
            rows.append({"method": f"HMRF on {contrast}", **best, **cost})
    return rows


def posed(scan: dwigeom.Scan, truth: np.ndarray, turn: tuple[float, ...]) -> np.ndarray:
    """Return the structures of a scan that was resampled as if the head had been turned."""
    import torch

    from dwigeom import geometry, warp

    grid = geometry.Grid(truth.shape, scan.affine)
    centre = grid.points()[torch.tensor(scan.mask)].mean(0)
    motion = geometry.rigid_motion(geometry.rotation_matrix(torch.tensor(turn)), 0 * centre, centre)
    cube = geometry.Grid.centred((110,) * 3, 2.0)
    cube.affine[:3, 3] += centre.numpy()
    turned = warp.resample_scan(scan, warp.Deformation.from_matrix(motion, cube))
    found = torch.tensor(dwigeom.segment(turned).structures)
    back = warp.Deformation.from_matrix(motion.inverse(), grid)
    return warp.resample(found, cube, back, labels=True).numpy()


def deep_structures(folder: Path) -> dict:
    """Score the deep structures by model, by structure and by the pose of the head."""
    from dwigeom import signal
    from dwigeom.anatomy import KINDS

    scan, truth = load(folder), load_image(folder / "structures.nii.gz")[0]
    results = {name: dwigeom.segment(scan, model=name) for name in MODELS[:2]}
    found = {name: result.structures for name, result in results.items()}
    labels, tissue = results["unet"].labels, load_image(folder / "tissue.nii.gz")[0]
    ours, theirs = (np.isin(numbers, (4, 43)) for numbers in (found["unet"], truth))
    diffusivity = 1000 * signal.mean_diffusivity(signal.fit_tensors(scan)).numpy()
    kinds = [kind for kind in KINDS if kind.numbers[0] in DEEP]
    poses = {name: dice(posed(scan, truth, turn), truth) for name, turn in POSES.items()}
    return {
        "deep": {name: dice(numbers, truth) for name, numbers in found.items()},
        "structures": {kind.name: dice(found["unet"], truth, kind.numbers) for kind in kinds},
        "poses": poses,
        "without_nuclei": tissue_dice(labels, tissue * (labels != 2)),
        "ventricles_md": {
            "only theirs": float(np.median(diffusivity[theirs & ~ours])),
            "only ours": float(np.median(diffusivity[ours & ~theirs])),
        },
    }


def agreement(fixed: dwigeom.Scan, moving: dwigeom.Scan) -> float:
    """Return the share of equal labels, where both masks overlap after a rigid alignment."""
    import torch

    from dwigeom import geometry, warp

    pull = dwigeom.register(moving, fixed, transform="rigid", device="cpu").deformation
    grid = geometry.Grid(moving.data.shape, moving.affine)
    carried = warp.resample(torch.tensor(dwigeom.segment(moving).labels), grid, pull, labels=True)
    ours, theirs = carried.numpy(), dwigeom.segment(fixed).labels
    return float((ours == theirs)[(ours > 0) & (theirs > 0)].mean())


def true_agreement() -> float:
    """Return what `agreement` would give for the true labels of two scans at 3 mm."""
    import torch

    from dwigeom import datasets, geometry, warp

    grid = geometry.Grid.centred((70, 76, 70), 3.0)
    turn = geometry.rigid_motion(geometry.rotation_matrix(torch.tensor([0.4, 0.3, 0.0])))
    tilted = geometry.Grid(grid.shape, turn.numpy() @ grid.affine)
    ours, theirs = (torch.tensor(datasets.person(6, grid=own).tissue) for own in (grid, tilted))
    pull = warp.Deformation.from_matrix(torch.eye(4), grid)
    theirs = warp.resample(theirs, tilted, pull, labels=True)
    return float((ours == theirs)[(ours > 0) & (theirs > 0)].float().mean())


def noise(name: str, side: int) -> tuple:
    import torch

    from dwigeom.models.local import Samples

    model = dwigeom.models.build(name).eval().requires_grad_(False)
    rows, points = torch.randint(1, 1000, [side] * 3), len(model.sampling.points)
    return model, Samples(rows, torch.randn(1000, 30), torch.randn(30, 1, points) / 5), rows > 0


def dense_gain(name: str) -> float:
    """Return the time per voxel of separate windows, at their best batch size, over dense."""
    model, samples, wanted = noise(name, 52)
    corners, times = wanted.nonzero()[::100], []
    for batch in (20, 100, 20, 100):
        start = time.perf_counter()
        for part in corners[:400].split(batch):
            logits = model(samples.windows(part - 3, (7, 7, 7)))
        times.append((time.perf_counter() - start) / 400)
    start = time.perf_counter()
    dense = model.predict(samples, wanted)
    seconds = (time.perf_counter() - start) / wanted.numel()
    assert (dense[part.unbind(1)] - logits.flatten(1).softmax(1)).abs().max() < 1e-3
    return min(times) / seconds


def predict(side: str) -> None:
    model, samples, wanted = noise("se3-small", int(side))
    model.predict(samples, wanted)


def main() -> None:
    chosen = options(__doc__, scans=True, steps=[hmrf, predict])

    rows = against_t1(chosen.scans / "philips-16dir")
    for row in rows:
        show(row["method"], row)
    agreed = {a: agreement(load(chosen.scans / a), load(chosen.scans / b)) for a, b in PAIRS}
    agreed_truth = true_agreement()
    gains = {name: dense_gain(name) for name in ("se3-small", "se3-large")}
    peaks = {
        str(side): measure(sys.executable, __file__, "--step", "predict", side)["peak_gb"]
        for side in (48, 104)
    }
    figures = {"agreement": agreed, "dense_gain": gains, "peak_gb": peaks}
    figures |= deep_structures(chosen.scans / "philips-16dir")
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
    conclude(
        "segmentation",
        {"rows": rows, "true_agreement": agreed_truth, **figures},
        targets,
        chosen.record,
    )


if __name__ == "__main__":
    main()
