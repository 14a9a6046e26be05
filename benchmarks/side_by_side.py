"""Every method of ours on the five deformed copies that known_warps.py gives to mrregister."""

from harness import conclude, options, show
from known_warps import copies
from networks import METHODS

import dwigeom
from dwigeom import datasets, tasks


def main() -> None:
    record, original, rows = options(__doc__).record, datasets.sample(fallback=False), []
    for seed, copy in copies(original):
        for method, settings in METHODS.items():
            result = dwigeom.register(copy.scan, original.scan, **settings)
            scores = tasks.score_registration(copy, original, result.deformation)
            rows.append({"seed": seed, "method": method, **scores})
            show(f"copy {seed}, {method}", rows[-1])
    conclude("side_by_side", {"rows": rows}, {}, record)


if __name__ == "__main__":
    main()
