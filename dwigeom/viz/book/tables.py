"""Scores as a table in a notebook."""

import re
from collections.abc import Mapping, Sequence
from math import nan
from statistics import fmean, stdev
from typing import Any

from dwigeom.viz.book.notebook import show

_COLUMNS = {  # heading and decimals, where they are not the key itself and 3
    "turned_dice": ("Dice, turned", 3),
    "deep_dice": ("Deep Dice", 3),
    "error_mm": ("Error, mm", 2),
    "angle": ("Angle, °", 1),
    "fa_corr": ("FA corr.", 3),
    "sdlogj": ("sd log J", 2),
    "folded": ("Folded, %", 3),
    "seconds": ("Seconds", 1),
    "auc": ("AUC", 3),
    "average_precision": ("Avg. precision", 3),
    "peak_gb": ("Peak GB", 2),
}
_HIGH_IS_BEST = (
    "dice",
    "turned_dice",
    "deep_dice",
    "fa_corr",
    "accuracy",
    "auc",
    "average_precision",
)
_BEST = dict.fromkeys(_HIGH_IS_BEST, "max") | {"error_mm": "min", "angle": "min"}


def _cell(values: list[Any], decimals: int) -> str:
    values = [value for value in values if value is not None] or ["–"]
    if isinstance(values[0], str):
        return values[0]
    spread = f" ({stdev(values):.{decimals}f})" if len(values) > 1 else ""
    return f"{fmean(values):.{decimals}f}{spread}" if any(values) else "0"


def _marked(cells: list[str], best: str | None) -> list[tuple[str, bool]]:
    """Tell of each cell whether its mean, as it is shown, is the best of several."""
    means = {x: float(mean[0]) for x in cells if (mean := re.match(r"-?\d+(\.\d+)?(?=$| \()", x))}
    rivals = set(means.values())
    winner = {"min": min, "max": max}[best](rivals) if best and len(rivals) > 1 else nan
    return [(x, means.get(x) == winner) for x in cells]


def show_table(
    rows: Sequence[Mapping[str, Any]],
    columns: Sequence[str],
    *,
    by: str | None = None,
    best: Mapping[str, str] | None = None,
) -> None:
    """Show a table of scores in a notebook.

    Args:
        rows: one dictionary for each row.
        columns: the keys to show.
        by: rows that agree in this key become one, whose cells are "mean (sd)".
        best: says of a column whether its "min" or its "max" is put in bold. By default that is
            done for the scores that dwigeom names itself. Pass `{}` if the rows are not rivals.
    """
    best = _BEST if best is None else best
    groups: dict[Any, list] = {}
    for index, row in enumerate(rows):
        groups.setdefault(row[by] if by else index, []).append(row)
    headings, table = [], []
    for key in dict.fromkeys(columns):
        plain = key[:1].upper() + key[1:], 1 if key.endswith(", °") else 3
        heading, decimals = _COLUMNS.get(key, plain)
        cells = [_cell([row.get(key) for row in group], decimals) for group in groups.values()]
        headings.append(heading)
        table.append(_marked(cells, best.get(key)))
    show("table", headings=headings, rows=zip(*table, strict=True))
