"""dwigeom segment"""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

import dwigeom
from dwigeom.io import InputError, save_image
from dwigeom.io.atomic import atomic, write_table
from dwigeom.io.images import WRITTEN, stem
from dwigeom.io.ownership import own_files
from dwigeom.io.reading import image_files, scan_inputs


def run(
    dwi: Path,
    reading: dict[str, Any],
    output: Path,
    images: dict[str, Path],
    overlay: Path | None,
    report: Path | None,
    force: bool,
    **options: Any,
) -> None:
    """`images` has the file, or None, for each further attribute of the result."""
    # A wrong path or header is refused before anything slow.
    inputs = [*scan_inputs(dwi, **reading), *image_files(options["lesion"]), options.get("model")]
    images = {key: path for key, path in dict(images, labels=output).items() if path}
    stems = {key: stem(path, WRITTEN) for key, path in images.items()}
    table = Path(f"{stems['structures']}.csv") if "structures" in images else None
    if overlay and overlay.suffix.lower() != ".png":
        raise InputError(f"{overlay}: the name of the overlay must end in .png")
    if options["lesion"] and "five_tissues" not in images:
        raise InputError("--lesion fills the fifth tissue, so it needs --5tt")
    outputs = [*images.values(), *filter(None, (table, overlay, report))]
    with own_files(outputs, inputs, force), ExitStack() as stack:
        with ThreadPoolExecutor(1) as pool:  # the scan is read while torch is imported
            scan = pool.submit(dwigeom.load, dwi, **reading)
            segment = dwigeom.segment
        result = segment(scan.result(), **options)
        # Nothing takes its place until all are written.
        scratch = {path: stack.enter_context(atomic(path)) for path in outputs}
        for key, path in images.items():
            if (image := getattr(result, key)) is None:
                raise InputError(f"{options['model']} knows no structures, so leave out {path}")
            holds = "plain" if image.ndim == 4 else "labels"
            save_image(scratch[path], image, result.scan.affine, holds=holds)
        if table:
            write_table(scratch[table], result.volumes)
        if overlay:
            from dwigeom.viz.figures import save_overlay

            save_overlay(result, scratch[overlay])
        if report:
            from dwigeom.viz.report import save_report

            save_report(result, scratch[report])
    millilitres = abs(np.linalg.det(result.scan.affine)) / 1000
    for label, name in enumerate(result.classes, 1):
        print(f"{label} {name}: {(result.labels == label).sum() * millilitres:.0f} ml")
    if cut := [row["name"] for row in result.volumes if row["ml"] is None]:
        print(f"cut off, and so only partly in those volumes: {', '.join(cut)}")
    print(f"labels: {output}")
    if table:
        print(f"volumes: {table}")
