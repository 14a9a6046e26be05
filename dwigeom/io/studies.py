"""The table of a study: a row for each scan, as a spreadsheet or an editor saved it."""

import csv
import re
from difflib import get_close_matches
from io import StringIO
from pathlib import Path
from typing import Any

from dwigeom.io.errors import InputError, naming_damage, warn
from dwigeom.io.tables import read_text

FILES = "dwi", "target", "mask", "bvals", "bvecs", "grad"
COLUMNS = *FILES, "subject", "group", "split"
_WORKBOOKS = ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"
_SYNONYMS = {
    **dict.fromkeys(("person", "participant_id", "patient", "patient_id"), "subject"),
    **dict.fromkeys(("family", "family_id"), "group"),
    **dict.fromkeys(("set", "subset"), "split"),
    "training": "train",
    "val": "validation",
}
_EMPTY = "", "-", "n/a", "na", "nan"  # as people, BIDS, R and Python write a missing value


def is_study(path: Any) -> bool:
    """Tell whether this is the name of a table, and not of a folder or an image."""
    return Path(str(path)).suffix.lower() in (".csv", ".tsv", ".txt", *_WORKBOOKS)


def _text(cell: Any) -> str:
    """A workbook holds the subject 100307 as 100307.0, and Windows copies a path in quotes."""
    return str(int(cell) if isinstance(cell, float) and cell % 1 == 0 else cell).strip("\"' \t\xa0")


def _cells(path: Path) -> list[list[str]]:
    rows: Any
    with naming_damage(path, "a table"):
        if path.suffix.lower() in _WORKBOOKS:
            from python_calamine import load_workbook

            can_merge = path.suffix.lower() != ".ods"
            sheet = load_workbook(path).get_sheet_by_index(0, load_merged_cells=can_merge)
            rows = sheet.to_python(skip_empty_area=False)
            for (top, column), (bottom, _) in sheet.merged_cell_ranges if can_merge else ():
                for row in rows[top : bottom + 1]:  # such as a family, over its members' rows
                    row[column : column + 1] = rows[top][column : column + 1]
        else:
            text = read_text(path, "table")
            # A row's cells may hold any of the separators, but its headings hold only one.
            heading = re.search(r"(?im)^.*?(^|[,;\t|])[\"' ]*dwi[\"' ]*([,;\t|\r].*|$)", text)
            separator = max(",;\t|", key=(heading[0] if heading else "").count)
            rows = csv.reader(StringIO(text, None), delimiter=separator, skipinitialspace=True)
        return [list(map(_text, row)) for row in rows]


def read_study(path: Path) -> dict[int, dict[str, Any]]:
    """Return the cells that are filled, by row and column. Rows count as in a spreadsheet.

    Those that name a file become absolute paths. Cells beyond the last heading are under "".
    """
    rows = dict(enumerate(_cells(path), 1))
    first = next((n for n, row in rows.items() if "dwi" in map(str.lower, row)), 0)
    if not first:
        raise InputError(
            f"{path}: has no column headed dwi; the others are {', '.join(COLUMNS[1:])}"
        )
    headings = [_SYNONYMS.get(word, word) for word in map(str.lower, rows[first])]
    for word in filter(None, headings):
        if word in COLUMNS and headings.count(word) > 1:
            raise InputError(f"{path}: has two columns for {word}")
        # A misspelt group or split, if it were passed over, would let test subjects into training.
        if word not in COLUMNS and (
            near := get_close_matches(word, {*COLUMNS} - {*headings, "grad"}, 1, 0.8)
        ):
            raise InputError(f"{path}: has a column {word!r}; call it {near[0]}, or remove it")
    if others := [word for word in headings if word and word not in COLUMNS]:
        warn(f"{path}: makes no use of the columns {', '.join(others)}")
    study = {}
    for number, row in rows.items():
        if number > first and any(row[1:] if "".join(row).startswith("#") else row):
            cells = zip([*headings, *[""] * len(row)], row, strict=False)
            filled: Any = {key: cell for key, cell in cells if cell.lower() not in _EMPTY}
            for key in filled.keys() & FILES:
                given = Path(filled[key].replace("\\", "/")).expanduser()
                filled[key] = path.absolute().parent / given
            if word := filled.get("split", "").lower():
                filled["split"] = _SYNONYMS.get(word, word)
            study[number] = filled
    if not study:
        raise InputError(f"{path}: has headings, but no rows")
    return study
