"""Whether the twenty people differ as real people do, and look enough like a real scan."""

from statistics import mean

import dwigeom
from benchmarks.common import pairs
from benchmarks.common.harness import Row, command_line, conclude, show, timed
from benchmarks.common.scores import column, label_dice, warp_labels
from dwigeom import datasets
from dwigeom.datasets.simulation.people import TEST

REAL = ("sample", "philips-16dir", "philips-32dir")


def between(moving: datasets.Subject, fixed: datasets.Subject) -> dict[str, float]:
    result = dwigeom.register(moving.scan, fixed.scan, transform="affine")
    carried = warp_labels(moving.structures, moving.scan.affine, result.deformation)
    return {**result.metrics["after"], "dice": label_dice(carried, fixed.structures)}


def main() -> None:
    chosen = command_line(__doc__).parse_args()
    subjects = [datasets.person(index) for index in TEST]
    seconds, _ = timed(lambda: datasets.person(TEST[0], seed=1))

    people, real = list[Row](), list[Row]()
    for moving, fixed in zip(subjects, subjects[1:] + subjects[:1], strict=True):
        people.append(
            {"pair": f"{moving.scan.name} to {fixed.scan.name}", **between(moving, fixed)}
        )
    for name in REAL:
        for fixed in subjects[:2]:
            scores = dwigeom.register(pairs.real_scan(name), fixed.scan).metrics["after"]
            real.append({"pair": f"{name} to {fixed.scan.name}", **scores})
    for row in people + real:
        show(row["pair"], row)
    targets = {
        "people differ by over 12 degrees": min(column(people, "angle")) > 12,
        "their deep structures overlap by under 0.8": max(column(people, "dice")) < 0.8,
        "real scans register to under 17 degrees": mean(column(real, "angle")) < 17,
        "with an FA correlation over 0.6": mean(column(real, "fa_corr")) > 0.6,
    }
    conclude("people", {"pairs": people, "real": real, "seconds": seconds}, targets, chosen.record)


if __name__ == "__main__":
    main()
