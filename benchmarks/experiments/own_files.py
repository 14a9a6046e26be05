"""On real scans: registration without masks, and the search for a flipped gradient axis."""

from dataclasses import replace
from itertools import permutations, product

import numpy as np

import dwigeom
from benchmarks.common import pairs
from benchmarks.common.harness import Row, command_line, conclude, show
from dwigeom import signal, tasks
from dwigeom.io.gradients import fsl_axes

SLABS = ("mdt-2shell", "philips-mb")
FLIPS = [(1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1)]
FAULTS = [np.diag(f)[list(order)] for order, f in product(permutations(range(3)), FLIPS)][1:]


def without_masks(fixed: dwigeom.Scan, moving: dwigeom.Scan) -> Row:
    """Both results are scored in the given mask."""
    row: Row = {"warnings": 0}
    unmasked = replace(moving, mask=None), replace(fixed, mask=None)
    for name, pair in {"with": (moving, fixed), "without": unmasked}.items():
        result = dwigeom.register(*pair)
        row[name] = tasks.score_deformation(moving, fixed, result.deformation)["angle"]
        row["warnings"] += len(result.metrics["warnings"])
    return row


def gradient_faults(scan: dwigeom.Scan) -> Row:
    """With an estimated mask. A fault counts as found if the remedy gives the table back."""
    scan, axes, found = replace(scan, mask=signal.brain_mask(scan)), fsl_axes(scan.affine), 0
    for fault in FAULTS:
        bvecs = scan.bvecs @ (axes @ fault @ np.linalg.inv(axes)).T
        mended = bvecs @ signal.check_gradients(replace(scan, bvecs=bvecs)).matrix.T
        found += np.allclose(abs((mended * scan.bvecs).sum(1)), scan.bvals > 0, atol=1e-3)
    check = signal.check_gradients(scan)
    return {"found": int(found), "false_alarm": bool(check.fault), "gain": check.gain}


def main() -> None:
    chosen, masks, gradients = command_line(__doc__).parse_args(), list[Row](), list[Row]()
    for (fixed, moving), *subjects in pairs.real():
        angles = without_masks(*(subject.scan for subject in subjects))
        masks.append({"fixed": fixed, "moving": moving} | angles)
        show(f"{fixed} <- {moving}", angles)
    for path in sorted(pairs.real_scans().glob("*/dwi.nii.gz")):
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
