"""dwigeom register"""

import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import dwigeom
from dwigeom.io import Scan
from dwigeom.io.atomic import check_outputs, staged
from dwigeom.io.header import HUGE
from dwigeom.io.images import open_image
from dwigeom.io.ownership import REGISTRATION_FILES, own_folder, remove
from dwigeom.io.reading import image_files, is_plain, load_any, scan_inputs
from dwigeom.io.sidecars import check_tables_are_free

_THINNED = (
    "The fixed scan is large, so its shells were resampled to 24 directions, which hold all that "
    "the alignment uses. Its tensors were fitted to those."
)


def _thinned(**given: Any) -> Scan:
    """Read a huge fixed scan so that it leaves room for the moving one."""
    from dwigeom.signal.downsampling import to_order_four

    return to_order_four(dwigeom.load(**given))


def run(
    moving: dict[str, Any],
    fixed: dict[str, Any],
    reading: dict[str, Any],
    output: Path,
    force: bool,
    **options: Any,
) -> None:
    # A wrong path or header is refused before anything slow.
    inputs = [*scan_inputs(**moving), *scan_inputs(**fixed), options["model"]]
    inputs += image_files(options["moving_lesion"], options["fixed_lesion"])
    names, stale = list(REGISTRATION_FILES), []
    if is_plain(moving["path"]):  # then an old table would pass for the new image's
        names, stale = names[2:], [output / name for name in names[:2]]
        check_outputs(stale, inputs, force=force)
    else:
        check_tables_are_free(output / "warped.nii.gz")
    image = open_image(fixed["path"])
    is_huge = not is_plain(image) and 4e-9 * math.prod(image.shape) > HUGE
    with own_folder(output, "register", names, inputs, force=force):
        with ThreadPoolExecutor(1) as pool:  # the scans are read while torch is imported
            read: Any = _thinned if is_huge else load_any
            first = pool.submit(read, **fixed, **reading)
            second = pool.submit(load_any, **moving, **reading)
            register = dwigeom.register
        result = register(second.result(), first.result(), **options)
        if is_huge:
            result.metrics["notes"].append(_THINNED)
        with staged(output) as scratch:
            write(result, scratch)
        remove(stale, output)
    summarise(result, output)


def write(result: "dwigeom.tasks.Registration", folder: Path) -> None:
    from dwigeom.viz.report import save_report

    result.save(folder)
    save_report(result, folder / "report.html")


def summarise(result: "dwigeom.tasks.Registration", folder: Path) -> None:
    for note in result.metrics["notes"]:
        print(f"note: {note}")
    for key, label in (("angle", "fibre angle (degrees)"), ("fa_corr", "FA correlation")):
        values = [result.metrics[when][key] for when in ("before", "after")]
        if values != [None, None]:
            before, after = ("unknown" if value is None else f"{value:.2f}" for value in values)
            print(f"{label}: {before} before, {after} after")
    print(f"report: {folder / 'report.html'}")
