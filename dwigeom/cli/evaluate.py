"""dwigeom evaluate"""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext
from itertools import combinations
from pathlib import Path
from statistics import mean, stdev
from typing import Any

from dwigeom import models
from dwigeom.io import InputError
from dwigeom.io.ownership import own_files
from dwigeom.models.storage import WEIGHTS_FILE
from dwigeom.tasks import evaluate, paired_interval
from dwigeom.training.checkpoints import (
    CHECKPOINT_FILE,
    EVALUATION_FILE,
    LOG_FILE,
    write_table,
)

_PAIRED = ("dice", "segmented_dice", "deep_dice", "alignment", "angle")
Scores = dict[str, dict[str, float]]  # by method, then by subject


def _named(words: list[str]) -> dict[str, str]:
    folders = dict[str, str]()
    for word in words:
        name, _, folder = word.partition("=")
        if not (name and folder) or name in folders:
            raise InputError(f"--deformations takes NAME=DIR, with each name once, not {word!r}")
        folders[name] = folder
    return folders


def _summary(values: list[float], subjects: int) -> str:
    if not values:
        return "-"
    spread = f" ({stdev(values):.3f})" if len(values) > 1 else ""
    return f"{mean(values):.3f}{spread}" + f" n={len(values)}" * (len(values) < subjects)


def _report(rows: list[dict[str, Any]]) -> None:
    """Print each figure by method, then how each two methods differ on the same subjects."""
    methods = list(dict.fromkeys(row["method"] for row in rows))
    figures: dict[str, Scores] = {}
    for row in rows:
        for key, value in list(row.items())[2:]:
            scores = figures.setdefault(key, {method: {} for method in methods})
            if value is not None:
                scores[row["method"]][row["subject"]] = value
    count = len({row["subject"] for row in rows})
    print(f"mean (sd) over {count} test subjects")
    width = max(map(len, figures)) + 2
    print(" " * width + "".join(f" {method:>17}" for method in methods))
    for key, scores in figures.items():
        cells = (_summary(list(own.values()), count) for own in scores.values())
        print(f"{key:<{width}}" + "".join(f" {cell:>17}" for cell in cells))
    for key in _PAIRED:
        if lines := list(_differences(figures.get(key, {}))):
            print(f"\n{key}: mean difference, and its 95% interval", *lines, sep="\n  ")


def _differences(scores: Scores) -> Iterator[str]:
    for first, second in combinations(scores, 2):
        if len(both := [name for name in scores[first] if name in scores[second]]) > 1:
            gap, low, high = paired_interval(
                *([scores[m][n] for n in both] for m in (second, first))
            )
            label = f"{second} - {first}"
            yield f"{label:<34}{gap:+8.3f}  [{low:+.3f}, {high:+.3f}]  n={len(both)}"


def run(options: Namespace) -> None:
    output = options.output
    if output is None and options.run not in models.names() and Path(options.run).is_dir():
        output = Path(options.run) / EVALUATION_FILE
    inputs = [
        options.run,
        *(Path(options.run, name) for name in (WEIGHTS_FILE, CHECKPOINT_FILE, LOG_FILE)),
    ]
    with own_files([output], inputs, options.force) if output else nullcontext():
        rows = evaluate(
            options.run,
            data=options.data,
            mrregister=not options.no_mrregister,
            deformations=_named(options.deformations),
            scans=options.scans,
            allow_doubtful=options.allow_doubtful,
            device=options.device,
            progress=not options.quiet,
        )
        if output:
            write_table(output, rows)
    _report(rows)
    if options.scans and all(row["segmented_dice"] is None for row in rows):
        print(f"warped scans: {options.scans}; run TractSeg on each, then this again with --force")
    if output:
        print(f"per subject: {output}")
