"""dwigeom apply"""

from pathlib import Path
from typing import Any

import dwigeom
from dwigeom.io.atomic import check_outputs
from dwigeom.io.images import WRITTEN, stem
from dwigeom.io.reading import image_files
from dwigeom.io.streamlines import check_streamlines, is_streamlines
from dwigeom.io.transforms import transform_files


def run(image: Path, output: Path, reading: dict[str, Any], **options: Any) -> None:
    # A wrong path or header is refused before torch is imported.
    inputs = transform_files(options["deformations"]) + image_files(options["grid"])
    if is_streamlines(image):
        check_streamlines(image, output)
    else:
        image_files(image)
        stem(output, WRITTEN)
    check_outputs([output], [image, *inputs], force=options["force"])
    dwigeom.apply(image, output=output, verbose=True, **options, **reading)
