"""dwigeom register"""

import math
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dwigeom.cli.arguments import scan_options
from dwigeom.io import Image, Scan
from dwigeom.io.atomic import staged
from dwigeom.io.header import HUGE
from dwigeom.io.images import open_image
from dwigeom.io.ownership import own_folder
from dwigeom.io.reading import is_plain, load_any, scan_inputs
from dwigeom.io.sidecars import check_tables_are_free

if TYPE_CHECKING:
    from dwigeom.tasks import Registration

OUTPUTS = (
    *("deformation.nii.gz", "inverse_deformation.nii.gz", "itk_warp.nii.gz", "jacobian.nii.gz"),
    *("metrics.json", "report.html", "warped.nii.gz", "warped.bval", "warped.bvec"),
)
_THINNED = (
    "The fixed scan is large, so its shells were resampled to 24 directions, which hold all that "
    "the alignment uses. Its tensors were fitted to those."
)


def _is_huge(path: Path) -> bool:
    return not is_plain(path) and 4e-9 * math.prod(open_image(path).shape) > HUGE


def _fixed(options: Namespace) -> Scan | Image:
    """Read the fixed scan first, and make room for the moving one."""
    fixed = load_any(options.fixed, **scan_options(options, "fixed"))
    if isinstance(fixed, Image) or not _is_huge(options.fixed):
        return fixed
    from dwigeom.signal.downsampling import to_order_four

    return to_order_four(fixed)


def run(options: Namespace) -> None:
    paths = {"moving": options.moving, "fixed": options.fixed}
    # A wrong path or header is refused before anything slow.
    inputs = [f for role, p in paths.items() for f in scan_inputs(p, **scan_options(options, role))]
    lesions = {key: vars(options)[key] for key in ("moving_lesion", "fixed_lesion")}
    inputs += [open_image(path).path for path in lesions.values() if path]
    if not (plain := is_plain(options.moving)):
        check_tables_are_free(options.output / "warped.nii.gz")
    names = OUTPUTS[:-2] if plain else OUTPUTS
    with own_folder(
        options.output, "register", names, [*inputs, options.model], force=options.force
    ):
        result = _registered(options, lesions)
        with staged(options.output) as scratch:
            write(result, scratch)
    summarise(result, options.output)


def _registered(options: Namespace, lesions: dict[str, Any]) -> "Registration":
    with ThreadPoolExecutor(1) as pool:  # the scans are read while torch is imported
        fixed = pool.submit(_fixed, options)
        moving = pool.submit(load_any, options.moving, **scan_options(options, "moving"))
        from dwigeom.tasks.registration import register

    result = register(
        moving.result(),
        fixed.result(),
        transform=options.transform,
        model=options.model,
        refine=options.refine,
        whole_flow=options.whole_flow,
        stiffness=options.stiffness,
        fast=options.fast,
        **lesions,
        allow_doubtful=options.allow_doubtful,
        device=options.device,
        progress=not options.quiet,
    )
    if _is_huge(options.fixed):
        result.metrics["notes"].append(_THINNED)
    return result


def write(result: "Registration", folder: Path) -> None:
    from dwigeom.viz.report import save_report

    result.save(folder)
    save_report(result, folder / "report.html")


def summarise(result: "Registration", folder: Path) -> None:
    metrics = result.metrics
    for note in metrics["notes"]:
        print(f"note: {note}")
    for key, label in (("angle", "fibre angle (degrees)"), ("fa_corr", "FA correlation")):
        values = [metrics[when][key] for when in ("before", "after")]
        if values == [None, None]:
            continue
        before, after = ("unknown" if value is None else f"{value:.2f}" for value in values)
        print(f"{label}: {before} before, {after} after")
    print(f"report: {folder / 'report.html'}")
