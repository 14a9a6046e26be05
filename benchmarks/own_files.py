"""On real scans: registration without masks, and the search for a flipped gradient axis."""

from dataclasses import replace
from itertools import permutations, product

import numpy as np
from harness import conclude, options, show
from real_pairs import PAIRS, load_pair

import dwigeom
from dwigeom import signal, tasks
from dwigeom.io.gradients import fsl_axes

SLABS = ("mdt-2shell", "philips-mb")
FLIPS = [(1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1)]
FAULTS = [np.diag(f)[list(order)] for order, f in product(permutations(range(3)), FLIPS)][1:]


def without_masks(fixed: dwigeom.Scan, moving: dwigeom.Scan) -> dict:
    """Both results are scored in the given mask."""
    row = {"warnings": 0}
    for name, pair in {
        "with": (moving, fixed),
        "without": [replace(s, mask=None) for s in (moving, fixed)],
    }.items():
        result = dwigeom.register(*pair)
        row[name] = tasks.score_deformation(moving, fixed, result.deformation)["angle"]
        row["warnings"] += len(result.metrics["warnings"])
    return row


def gradient_faults(scan: dwigeom.Scan) -> dict:
    """With an estimated mask. A fault counts as found if the remedy gives the table back."""
    scan, axes, found = replace(scan, mask=signal.brain_mask(scan)), fsl_axes(scan.affine), 0
    for fault in FAULTS:
        bvecs = scan.bvecs @ (axes @ fault @ np.linalg.inv(axes)).T
        mended = bvecs @ signal.check_gradients(replace(scan, bvecs=bvecs)).matrix.T
        found += np.allclose(abs((mended * scan.bvecs).sum(1)), scan.bvals > 0, atol=1e-3)
    check = signal.check_gradients(scan)
    return {"found": int(found), "false_alarm": bool(check.fault), "gain": check.gain}


def main() -> None:
    chosen, masks, gradients = options(__doc__, scans=True), [], []
    for names in PAIRS:
        masks.append(
            {
                "fixed": names[0],
                "moving": names[1],
                **without_masks(*load_pair(names, chosen.scans)[1]),
            }
        )
        show(" <- ".join(names), masks[-1])
    for path in sorted(chosen.scans.glob("*/dwi.nii.gz")):
        if path.parent.name not in SLABS:
            gradients.append({"scan": path.parent.name, **gradient_faults(dwigeom.load(path))})
            print(gradients[-1], flush=True)
    targets = {
        "within 1° without masks": all(abs(row["with"] - row["without"]) <= 1 for row in masks),
        "no warning of failure": not any(row["warnings"] for row in masks),
        "every gradient fault is found": all(row["found"] == len(FAULTS) for row in gradients),
        "no false alarm": not any(row["false_alarm"] for row in gradients),
    }
    conclude("own_files", {"masks": masks, "gradients": gradients}, targets, chosen.record)


if __name__ == "__main__":
    main()
