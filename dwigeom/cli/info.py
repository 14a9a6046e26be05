"""dwigeom info"""

import json
import warnings
from argparse import Namespace
from dataclasses import replace
from typing import Any

import nibabel as nib
import numpy as np

from dwigeom.cli.arguments import scan_options
from dwigeom.io import InputError, InputWarning, Scan, load
from dwigeom.io.coherence import (
    NO_FIBRES,
    Axes,
    GradientCheck,
    check_gradients,
    lacks_fibres,
    with_sound_table,
)
from dwigeom.io.errors import recording, warn
from dwigeom.io.images import open_image
from dwigeom.io.sidecars import candidate_tables, choose_table
from dwigeom.io.volumes import lacks_a_head


def _examine(options: Namespace) -> tuple[Scan, list[str], GradientCheck | None]:
    unchecked: dict[str, Any] = {**scan_options(options), "trust_gradients": True}
    scan = load(options.dwi, **unchecked)
    candidates = candidate_tables(options.dwi, options.bvals, options.bvecs, options.grad)
    tables = [str(file) for file in choose_table(open_image(options.dwi), candidates)[0].files]
    axes: Axes = "fsl" if len(tables) == 2 else "world"
    check = check_gradients(scan, axes=axes) if options.check_gradients else None
    scan = with_sound_table(replace(scan, checked=options.trust_gradients), axes)
    if not options.trust_volumes and lacks_a_head(scan):
        warn(f"{scan.name}: no head stands out from the air, so its volumes were not checked")
    elif lacks_fibres(scan):
        warn(f"{scan.name}: {NO_FIBRES}")
    if scan.mask is not None:
        from dwigeom.signal.mask import with_brain  # brings torch

        with_brain(scan)
    return scan, tables, check


def run(options: Namespace) -> None:
    # The warnings wait, so that --strict stops nothing before the verdict is out.
    with warnings.catch_warnings(action="ignore", category=InputWarning), recording() as doubts:
        try:
            found = _examine(options)
        except InputError as error:
            if options.json:
                facts = {"path": str(options.dwi), "error": str(error), "warnings": doubts}
                print(json.dumps({**facts, "verdict": "unusable"}))
            raise
    _describe(*found, doubts, options.json)
    for doubt in doubts:
        warn(doubt)


def _describe(
    scan: Scan, tables: list[str], check: GradientCheck | None, doubts: list[str], as_json: bool
) -> None:
    verdict, excluded = "doubtful" if doubts else "good", np.flatnonzero(~scan.usable).tolist()
    axes = "".join(nib.aff2axcodes(scan.affine))
    b0 = len(scan.b0_volumes)
    brain = None if scan.mask is None else int(scan.mask.sum())
    if as_json:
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
            "excluded": excluded,
            "warnings": doubts,
            "verdict": verdict,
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
    if excluded:
        lines["left out"] = f"{len(excluded)} volume{'s' * (len(excluded) > 1)}"
    lines["verdict"] = verdict + f": {len(doubts)} warning{'s' * (len(doubts) > 1)}" * bool(doubts)
    for label, text in lines.items():
        print(f"{label:<10}{text}")
