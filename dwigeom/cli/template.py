"""dwigeom template"""

from typing import Any

import dwigeom
from dwigeom.io.reading import image_files, scan_inputs


def run(reading: dict[str, Any], **options: Any) -> None:
    # A wrong header or table is refused before torch is imported.
    image_files(*options["masks"] or ())
    for scan in options["scans"]:
        scan_inputs(scan)
    if path := dwigeom.template(**options, **reading):
        print(f"template: {path}\nreport: {path.with_name('report.html')}")
    elif options["one_round"]:
        print("the round is done")
