"""dwigeom segment"""

from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from dwigeom.cli.arguments import scan_options
from dwigeom.io import InputError, load
from dwigeom.io.atomic import atomic, write_table
from dwigeom.io.images import WRITTEN, stem, write_image
from dwigeom.io.ownership import own_files
from dwigeom.io.reading import scan_inputs

_IMAGES = ("output", "probabilities", "structures", "5tt", "brain_mask")


def _outputs(options: Namespace) -> dict[str, Path]:
    """Return the files to write, once their names are known to be sound."""
    outputs = {key: vars(options)[key] for key in _IMAGES if vars(options)[key]}
    stems = {key: stem(path, WRITTEN) for key, path in outputs.items()}
    if options.structures:
        outputs["volumes"] = Path(f"{stems['structures']}.csv")
    if options.overlay:
        if options.overlay.suffix.lower() != ".png":
            raise InputError(f"{options.overlay}: the name of the overlay must end in .png")
        outputs["overlay"] = options.overlay
    if options.report:
        outputs["report"] = options.report
    places = [path.resolve() for path in outputs.values()]
    for path in outputs.values():
        if places.count(path.resolve()) > 1:
            raise InputError(f"{path}: is named for two outputs; give each its own")
    return outputs


def run(options: Namespace) -> None:
    # A wrong path or header is refused before anything slow.
    inputs = [*scan_inputs(options.dwi, **scan_options(options)), options.model]
    outputs = _outputs(options)
    if options.lesion and not vars(options)["5tt"]:
        raise InputError("--lesion fills the fifth tissue, so it needs --5tt")
    with own_files(list(outputs.values()), [*inputs, options.lesion], options.force):
        _segment(options, outputs)


def _segment(options: Namespace, outputs: dict[str, Path]) -> None:
    with ThreadPoolExecutor(1) as pool:  # the scan is read while torch is imported
        reading = pool.submit(load, options.dwi, **scan_options(options))
        from dwigeom.tasks import segment

        scan = reading.result()
    model = {"model": options.model} if options.model else {}
    chosen = {key: vars(options)[key] for key in ("lesion", "allow_doubtful", "device")}
    result = segment(scan, **chosen, **model)
    images = {
        "output": result.labels,
        "probabilities": result.probabilities,
        "structures": result.structures,
        "5tt": result.five_tissues,
        "brain_mask": result.brain_mask.astype(np.uint8),
    }

    with ExitStack() as stack:  # nothing takes its place until all are written
        scratch = {key: stack.enter_context(atomic(path)) for key, path in outputs.items()}
        for key in images.keys() & scratch.keys():
            if (image := images[key]) is None:
                raise InputError(f"{options.model} knows no structures, so leave out --{key}")
            write_image(scratch[key], image, scan.affine, "plain" if image.ndim == 4 else "labels")
        if options.structures:
            write_table(scratch["volumes"], result.volumes)
        if options.overlay:
            from dwigeom.viz.labels import save_overlay

            save_overlay(result, scratch["overlay"])
        if options.report:
            from dwigeom.viz.report import save_report

            save_report(result, scratch["report"])
    millilitres = abs(np.linalg.det(scan.affine)) / 1000
    for label, name in enumerate(result.classes, 1):
        print(f"{label} {name}: {(result.labels == label).sum() * millilitres:.0f} ml")
    if cut := [row["name"] for row in result.volumes if row["ml"] is None]:
        print(f"cut off, and so only partly in those volumes: {', '.join(cut)}")
    print(f"labels: {options.output}")
    if options.structures:
        print(f"volumes: {outputs['volumes']}")
