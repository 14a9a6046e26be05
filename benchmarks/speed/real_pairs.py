"""`dwigeom register` against mrregister on six pairs of real scans. Needs MRtrix3."""

from statistics import geometric_mean

from benchmarks.common import pairs, peers
from benchmarks.common.harness import (
    Row,
    command_line,
    conclude,
    show,
)

METHODS = {"dwigeom": (), "dwigeom --fast": ("--fast",), "mrregister": ()}


def main() -> None:
    chosen, rows = command_line(__doc__).parse_args(), list[Row]()
    for pair in pairs.real():
        fixed, moving = pair.names
        folders = pairs.real_folder(fixed), pairs.real_folder(moving)
        for method, flags in METHODS.items():
            deformation, cost = peers.register(method, *folders, *flags)
            row = {"fixed": fixed, "moving": moving, "method": method}
            rows.append(row | pair.scores(deformation) | cost)
            show(f"{fixed} <- {moving}, {method}", rows[-1])

    ours, fast, theirs = ([row for row in rows if row["method"] == name] for name in METHODS)
    both = list(zip(ours, theirs, strict=True))
    speedup, fast_speedup = (
        geometric_mean(b["seconds"] / a["seconds"] for a, b in zip(own, theirs, strict=True))
        for own in (ours, fast)
    )
    print(f"mrregister's seconds over ours: {speedup:.1f}, and {fast_speedup:.1f} with --fast")
    targets = {
        "angle no worse on any pair": all(a["angle"] <= b["angle"] for a, b in both),
        "FA correlation no worse on any pair": all(a["fa_corr"] >= b["fa_corr"] for a, b in both),
        "angle 10% lower between different people": all(
            a["angle"] <= 0.9 * b["angle"] for a, b in both if a["fixed"] == "sample"
        ),
        "no folded voxel": all(a["folded"] == 0 for a, _ in both),
        "sd log J at most 0.25": all(a["sdlogj"] <= 0.25 for a, _ in both),
        "about as smooth where no warp is needed": all(
            a["sdlogj"] <= 1.2 * b["sdlogj"] for a, b in both if a["fixed"].endswith("ortho")
        ),
        "10 times faster": speedup >= 10,
        "20 times faster with --fast": fast_speedup >= 20,
        "under 2 GB": all(a["peak_gb"] < 2 for a, _ in both),
    }
    figures = {"speedup": speedup, "fast_speedup": fast_speedup, "rows": rows}
    conclude("real_pairs", {"mrtrix": peers.mrtrix_version(), **figures}, targets, chosen.record)


if __name__ == "__main__":
    main()
