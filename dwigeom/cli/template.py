"""dwigeom template"""

from typing import Any

import dwigeom
from dwigeom.io.atomic import writable_folder
from dwigeom.io.reading import image_files, scan_inputs


def run(reading: dict[str, Any], **options: Any) -> None:
    # A wrong path or header is refused before torch is imported.
    writable_folder(options["output"])
    image_files(*options["masks"] or ())
    for scan in options["scans"]:
        scan_inputs(scan)
    if path := dwigeom.template(**options, **reading):
        print(f"template: {path}\nreport: {path.with_name('report.html')}")
    elif options["one_round"]:
        print("the round is done")
