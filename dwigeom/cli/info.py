"""dwigeom info"""

import json
import warnings
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from dwigeom.io import InputError, InputWarning, coherence
from dwigeom.io.errors import recording, warn
from dwigeom.io.reading import read_scan
from dwigeom.io.volumes import lacks_a_head


def _examine(
    dwi: Path, check_gradients: bool, trust_gradients: bool, **given: Any
) -> dict[str, Any]:
    scan, table = read_scan(dwi, **given)
    facts: dict[str, Any] = {"tables": list(map(str, table.files))}
    if check_gradients:
        facts["gradient_check"] = vars(coherence.check_gradients(scan, axes=table.axes))
    if not trust_gradients:
        scan = coherence.with_sound_table(scan, table.axes)
    if not given["trust_volumes"] and lacks_a_head(scan):
        warn(f"{dwi}: no head stands out from the air, so its volumes were not checked")
    elif coherence.lacks_fibres(scan):
        warn(f"{dwi}: {coherence.NO_FIBRES}")
    if scan.mask is not None:
        from dwigeom.signal.mask import with_brain  # brings torch

        with_brain(scan)
    return facts | {
        "shape": scan.data.shape,
        "voxel_size": scan.voxel_size,
        "axes": "".join(nib.aff2axcodes(scan.affine)),
        "b0_volumes": len(scan.b0_volumes),
        "shells": [{"b": shell.b, "directions": len(shell.volumes)} for shell in scan.shells],
        "mask_voxels": None if scan.mask is None else scan.mask.sum(),
        "affine": scan.affine,
        "bvals": scan.bvals,
        "bvecs": scan.bvecs,
        "excluded": np.flatnonzero(~scan.usable),
    }


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count > 1)}" if count else ""


def _describe(facts: dict[str, Any]) -> None:
    lines = {
        "scan": facts["path"],
        "table": ", ".join(facts["tables"]),
        "grid": "{} x {} x {}, stored {axes}".format(*facts["shape"], **facts),
        "voxel": "{:.3g} x {:.3g} x {:.3g} mm".format(*facts["voxel_size"]),
        "b = 0": _counted(facts["b0_volumes"], "volume"),
        **{
            f"b = {shell['b']:.0f}": f"{shell['directions']} directions"
            for shell in facts["shells"]
        },
        "mask": _counted(facts["mask_voxels"], "voxel"),
    }
    if check := facts.get("gradient_check"):
        lines["gradients"] = "fit the anatomy"
        if check["fault"]:
            lines["gradients"] = f"look wrong: {check['fault']}"
            lines["remedy"] = (
                f"write each direction as {check['remedy']} ({check['gain'] - 1:+.0%} coherence)"
            )
    lines["left out"] = _counted(len(facts["excluded"]), "volume")
    said = _counted(len(facts["warnings"]), "warning")
    lines["verdict"] = f"doubtful: {said}" if said else "good"
    for label, text in lines.items():
        if text:
            print(f"{label:<10}{text}")


def run(dwi: Path, as_json: bool, check_gradients: bool, reading: dict[str, Any]) -> None:
    # The warnings wait, so that --strict stops nothing before the verdict is out.
    with warnings.catch_warnings(action="ignore", category=InputWarning), recording() as said:
        facts: dict[str, Any] = {"path": str(dwi), "warnings": said}
        try:
            facts |= _examine(dwi, check_gradients, **reading)
            facts["verdict"] = "doubtful" if said else "good"
        except InputError as error:
            if as_json:
                print(json.dumps(facts | {"error": str(error), "verdict": "unusable"}))
            raise
    if as_json:
        print(json.dumps(facts, default=lambda array: array.tolist()))
    else:
        _describe(facts)
    for warning in said:
        warn(warning)
