"""Accuracy of the shipped networks and the baselines, on unseen deformed copies and real pairs."""

from pathlib import Path
from statistics import mean

import torch
from harness import conclude, options, show
from real_pairs import PAIRS, load_pair

import dwigeom
from dwigeom import datasets, models, tasks
from dwigeom.geometry import random_rotations, rigid_motion, transform_points
from dwigeom.warp import Deformation

NETWORKS = {name: {"model": models.load(name)} for name in models.names("registration")}
METHODS = {
    "affine": {"transform": "affine"},
    **NETWORKS,
    "steerable, refined": {**NETWORKS["steerable"], "refine": True},
    "pairwise": {},
}


def on_copies() -> list[dict]:
    """Score the test copies; the networks also with both scans under one random rotation."""
    cohorts = {tasks.load_recipe(f"{name}-shipped").data for name in NETWORKS}
    assert len(cohorts) == 1, "the networks must have been trained on the same pairs"
    cohort, rows = tasks.open_cohort(tasks.load_recipe("voxelmorph-shipped")), []
    fixed, motions = cohort[cohort.reference], rigid_motion(random_rotations(len(cohort.test)))
    for name, motion in zip(cohort.test, motions, strict=True):
        moving = cohort[name]
        for method, settings in METHODS.items():
            deformation = dwigeom.register(moving.scan, fixed.scan, **settings).deformation
            row = {"subject": name, "method": method}
            rows.append(row | tasks.score_registration(moving, fixed, deformation))
            if method in NETWORKS:
                scans = (subject.scan.moved(motion) for subject in (moving, fixed))
                turned = dwigeom.register(*scans, **settings).deformation.positions
                back = Deformation(
                    transform_points(torch.linalg.inv(motion), turned.cpu()), deformation.grid
                )
                rows[-1]["turned_dice"] = tasks.score_registration(moving, fixed, back)["dice"]
            show(f"{name}, {method}", rows[-1])
    return rows


def on_real_pairs(scans: Path) -> list[dict]:
    rows = []
    for names in PAIRS:
        _, (fixed, moving) = load_pair(names, scans)
        for method, settings in METHODS.items():
            deformation = dwigeom.register(moving, fixed, **settings).deformation
            scores = tasks.score_deformation(moving, fixed, deformation)
            rows.append({"fixed": names[0], "moving": names[1], "method": method, **scores})
            show(f"{names[0]} <- {names[1]}, {method}", scores)
    return rows


def main() -> None:
    chosen = options(__doc__, scans=True)
    datasets.sample(fallback=False)

    copies, means = on_copies(), {}
    for method in METHODS:
        own = [row for row in copies if row["method"] == method]
        means[method] = {key: mean(row[key] for row in own) for key in list(own[0])[2:]}
        show(f"copies, {method}", means[method])
    affine, baseline = means["affine"]["dice"], means["voxelmorph"]["dice"]
    closed = (baseline - affine) / (1 - affine)
    targets = {"voxelmorph closes 40% of the Dice gap": closed >= 0.4}

    real = on_real_pairs(chosen.scans)
    for name in ("steerable", "steerable-coupled"):
        ours, starts = ([row for row in real if row["method"] == m] for m in (name, "affine"))
        targets |= {
            f"{name}: Dice at least voxelmorph's": means[name]["dice"] >= baseline,
            f"{name}: no folded voxel": means[name]["folded"] == 0,
            f"{name}: loses under 0.01 when turned": means[name]["dice"]
            - means[name]["turned_dice"]
            < 0.01,
            f"{name}: better than affine on each real pair": all(
                a["angle"] < b["angle"] and a["fa_corr"] > b["fa_corr"]
                for a, b in zip(ours, starts, strict=True)
            ),
        }
    for name in ("mvc", "mvvs"):
        targets |= {
            f"{name}: Dice at least voxelmorph's": means[name]["dice"] >= baseline,
            f"{name}: under 0.01% folded": all(
                row["folded"] < 0.01 for row in copies if row["method"] == name
            ),
        }
    conclude(
        "networks", {"gap_closed": closed, "copies": copies, "real": real}, targets, chosen.record
    )


if __name__ == "__main__":
    main()
