"""dwigeom predict"""

from pathlib import Path
from typing import Any

import dwigeom
from dwigeom.io.ownership import own_files
from dwigeom.io.reading import scan_inputs


def run(
    dwi: Path, model: str, reading: dict[str, Any], output: Path, force: bool, **options: Any
) -> None:
    inputs: Any = [*scan_inputs(dwi, **reading), model]  # which needs no torch to refuse a header
    from dwigeom.tasks.prediction import files_of

    network: Any = dwigeom.models.load(model)
    names = network.kind.volumes if hasattr(network, "kind") else ()
    with own_files(files_of(output, names), inputs, force):
        result = dwigeom.predict(dwi, network, **options, **reading)
        result.save(output)
    print(f"wrote {output}: {result.holds}")
