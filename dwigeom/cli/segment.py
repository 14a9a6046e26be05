"""dwigeom segment"""

from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import numpy as np

from dwigeom.cli.arguments import scan_options
from dwigeom.io import InputError, load, save_image
from dwigeom.io.atomic import atomic, check_outputs
from dwigeom.io.images import stem
from dwigeom.io.reading import scan_inputs


def run(options: Namespace) -> None:
    # A wrong path or header is refused before anything slow.
    inputs = [*scan_inputs(options.dwi, **scan_options(options)), options.model]
    outputs = {key: vars(options)[key] for key in ("output", "probabilities", "overlay")}
    outputs = {key: path for key, path in outputs.items() if path}
    for key, path in outputs.items():
        if key != "overlay":
            stem(path)
        elif path.suffix.lower() != ".png":
            raise InputError(f"{path}: the name of the overlay must end in .png")
    if len({path.resolve() for path in outputs.values()}) < len(outputs):
        raise InputError(f"{options.output}: is named for two outputs; give each its own")
    check_outputs(outputs.values(), inputs, force=options.force)
    with ThreadPoolExecutor(1) as pool:  # the scan is read while torch is imported
        reading = pool.submit(load, options.dwi, **scan_options(options))
        from dwigeom.tasks import segment

        scan = reading.result()
    model = {"model": options.model} if options.model else {}
    result = segment(scan, device=options.device, **model)

    with ExitStack() as stack:  # nothing takes its place until all are written
        scratch = {key: stack.enter_context(atomic(path)) for key, path in outputs.items()}
        save_image(scratch["output"], result.labels, scan.affine, intent="label")
        if options.probabilities:
            save_image(scratch["probabilities"], result.probabilities, scan.affine)
        if options.overlay:
            from dwigeom.viz.labels import save_overlay

            save_overlay(result, scratch["overlay"])
    millilitres = abs(np.linalg.det(scan.affine)) / 1000
    for label, name in enumerate(result.classes, 1):
        print(f"{label} {name}: {(result.labels == label).sum() * millilitres:.0f} ml")
    print(f"labels: {options.output}")
