"""dwigeom apply"""

from pathlib import Path
from typing import Any

import dwigeom
from dwigeom.io.reading import image_files
from dwigeom.io.streamlines import is_streamlines
from dwigeom.io.transforms import transform_files


def run(image: Path, reading: dict[str, Any], **options: Any) -> None:
    # A wrong header is refused before torch is imported.
    transform_files(options["deformations"])
    image_files(options["grid"], None if is_streamlines(image) else image)
    dwigeom.apply(image, verbose=True, **options, **reading)
