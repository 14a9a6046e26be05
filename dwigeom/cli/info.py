"""dwigeom info"""

import json
from argparse import Namespace

import nibabel as nib

from dwigeom.cli.arguments import scan_options
from dwigeom.io import load
from dwigeom.io.reading import locate_tables


def run(options: Namespace) -> None:
    scan = load(options.dwi, **scan_options(options))
    tables = [
        str(t) for t in locate_tables(options.dwi, options.bvals, options.bvecs, options.grad)
    ]
    axes = "".join(nib.aff2axcodes(scan.affine))
    b0 = int((scan.bvals == 0).sum())
    brain = None if scan.mask is None else int(scan.mask.sum())
    check = None
    if options.check_gradients:
        from dwigeom.signal import check_gradients  # brings torch

        check = check_gradients(scan, axes="fsl" if len(tables) == 2 else "world")
    if options.json:
        facts = {
            "path": scan.name,
            "tables": tables,
            "shape": scan.data.shape,
            "voxel_size": scan.voxel_size.tolist(),
            "axes": axes,
            "b0_volumes": b0,
            "shells": [{"b": shell.b, "directions": len(shell.volumes)} for shell in scan.shells],
            "mask_voxels": brain,
            "affine": scan.affine.tolist(),
            "bvals": scan.bvals.tolist(),
            "bvecs": scan.bvecs.tolist(),
        }
        if check:
            facts["gradient_check"] = {**vars(check), "matrix": check.matrix.tolist()}
        print(json.dumps(facts))
        return
    lines = {
        "scan": scan.name,
        "table": ", ".join(tables),
        "grid": " x ".join(map(str, scan.data.shape[:3])) + f", stored {axes}",
        "voxel": " x ".join(f"{size:.3g}" for size in scan.voxel_size) + " mm",
        "b = 0": f"{b0} volume{'s' * (b0 > 1)}",
        **{f"b = {shell.b:.0f}": f"{len(shell.volumes)} directions" for shell in scan.shells},
        **({} if brain is None else {"mask": f"{brain} voxels"}),
    }
    if check and check.fault:
        lines["gradients"] = f"look wrong: {check.fault}"
        lines["remedy"] = (
            f"write each direction as {check.remedy} ({check.gain - 1:+.0%} coherence)"
        )
    elif check:
        lines["gradients"] = "fit the anatomy"
    for label, text in lines.items():
        print(f"{label:<10}{text}")
