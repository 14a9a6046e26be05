"""dwigeom evaluate"""

from itertools import combinations
from pathlib import Path
from statistics import mean, stdev
from typing import Any

from dwigeom import models
from dwigeom.io import InputError
from dwigeom.io.atomic import write_table
from dwigeom.io.ownership import own_files
from dwigeom.models.storage import WEIGHTS_FILE
from dwigeom.tasks import evaluate, paired_interval
from dwigeom.training.checkpoints import CHECKPOINT_FILE, EVALUATION_FILE, LOG_FILE

_PAIRED = ("dice", "segmented_dice", "deep_dice", "alignment", "angle")


def _named(words: list[str]) -> dict[str, str]:
    folders = {}
    for word in words:
        name, _, folder = word.partition("=")
        if not (name and folder) or name in folders:
            raise InputError(f"--deformations takes NAME=DIR, with each name once, not {word!r}")
        folders[name] = folder
    return folders


def _report(rows: list[dict[str, Any]]) -> None:
    """Print each figure by method, then how each two methods differ on the same subjects."""
    methods = dict.fromkeys(row["method"] for row in rows)
    figures = list(dict.fromkeys(key for row in rows for key in row))[2:]
    count, width = len({row["subject"] for row in rows}), max(map(len, figures))

    def scores(figure: str, method: str) -> dict[str, float]:
        own = (row for row in rows if row["method"] == method and row.get(figure) is not None)
        return {row["subject"]: row[figure] for row in own}

    def summary(values: list[float]) -> str:
        spread = f" ({stdev(values):.3f})" if len(values) > 1 else ""
        fewer = f" n={len(values)}" * (len(values) < count)
        return f"{mean(values):.3f}{spread}{fewer}" if values else "-"

    print(f"mean (sd) over {count} test subjects")
    print(" " * (width + 2), *(f"{method:>17}" for method in methods))
    for figure in figures:
        cells = (summary([*scores(figure, method).values()]) for method in methods)
        print(f"{figure:<{width}}  ", *(f"{cell:>17}" for cell in cells))
    for figure in _PAIRED:
        lines = []
        for first, second in combinations(methods, 2):
            before, after = scores(figure, first), scores(figure, second)
            if len(pairs := [(after[name], before[name]) for name in before if name in after]) > 1:
                gap, low, high = paired_interval(*zip(*pairs, strict=True))
                label = f"{second} - {first}"
                lines.append(f"{label:<34}{gap:+8.3f}  [{low:+.3f}, {high:+.3f}]  n={len(pairs)}")
        if lines:
            print(f"\n{figure}: mean difference, and its 95% interval", *lines, sep="\n  ")


def run(
    run: str,
    output: Path | None,
    deformations: list[str],
    no_mrregister: bool,
    force: bool,
    **options: Any,
) -> None:
    if not output and run not in models.names() and Path(run).is_dir():
        output = Path(run, EVALUATION_FILE)
    inputs = [Path(run, name) for name in ("", WEIGHTS_FILE, CHECKPOINT_FILE, LOG_FILE)]
    with own_files([output] if output else [], inputs, force):
        rows = evaluate(
            run, mrregister=not no_mrregister, deformations=_named(deformations), **options
        )
        if output:
            write_table(output, rows)
    _report(rows)
    if (scans := options["scans"]) and all(row["segmented_dice"] is None for row in rows):
        print(f"warped scans: {scans}; run TractSeg on each, then this again with --force")
    if output:
        print(f"per subject: {output}")
