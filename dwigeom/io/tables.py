"""Small text files, and the numbers of a gradient table in them."""

import re
import unicodedata
from pathlib import Path

import numpy as np
from charset_normalizer import from_bytes

from dwigeom.io.errors import InputError

MAX_BYTES = 2**20
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "cp1252"]
_HEADINGS = (list("xyz"), list("bxyz"))
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan)", re.IGNORECASE | re.ASCII)
# Read as NaN, so that they pass neither for a title nor for a comment.
_MISSING = re.compile(
    r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)|(?<![\w.])(n/?a|inf(inity)?)(?![\w.])", re.IGNORECASE
)
_COMMA_IN_NUMBER = re.compile(r'^(?=.*\d,\d).*\d[;\s]+-?\d|"-?\d+,\d+"|^-?\d+,\d+$')


def read_bytes(path: Path, what: str) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror})") from error
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: is over {MAX_BYTES:,} bytes, too large for a {what}")
    return raw


def read_text(path: Path, what: str = "gradient table") -> str:
    """Read a small text file, in whichever encoding an editor or a spreadsheet chose."""
    # A table is mostly digits and marks, which the usual threshold may take for noise.
    text = from_bytes(read_bytes(path, what), threshold=1, cp_isolation=_ENCODINGS).best()
    if text is None:
        raise InputError(f"{path}: is not text; save the {what} as UTF-8")
    return str(text)


def read_numbers(path: Path) -> np.ndarray:
    """Read a table of numbers (rows, columns), however an editor or a spreadsheet saved it.

    Columns headed x, y, z and perhaps b are put in that order.
    """
    rows: list[list[float]] = []
    columns: list[int] = []
    text = unicodedata.normalize("NFKC", read_text(path)).replace("−", "-")
    for number, raw in enumerate(_MISSING.sub("nan", text).splitlines(), 1):
        line = raw.partition("#")[0].strip(" \t\x1a")
        words = [word for word in re.split(r"""[\s,;"']+""", line) if word]
        wrong = [word for word in words if not _NUMBER.fullmatch(word)]
        is_title = not rows and wrong and wrong[0] == words[0] and 2 * len(wrong) >= len(words)
        if is_title and sorted(names := [word.lower() for word in words]) in _HEADINGS:
            columns = [names.index(name) for name in "xyzb" if name in names]
        if not words or is_title:
            continue
        if _COMMA_IN_NUMBER.search(line):
            raise InputError(
                f"{path}: line {number} has decimal commas or thousands separators; "
                "write 0.5 for 0,5 and 1000 for 1,000"
            )
        if wrong:
            raise InputError(f"{path}: line {number} has {wrong[0][:20]!r}, which is not a number")
        if rows and len(words) != len(rows[0]):
            raise InputError(
                f"{path}: line {number} has {len(words)} numbers, "
                f"but the lines before it have {len(rows[0])}"
            )
        rows.append([float(word) for word in words])
    if not rows:
        raise InputError(f"{path}: holds no numbers")
    return np.array(rows)[:, columns] if len(columns) == len(rows[0]) else np.array(rows)


def read_fsl(bvals: Path, bvecs: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return b-values (N,) and vectors (N, 3) in FSL's axes, from rows or columns."""
    values, vectors = read_numbers(bvals), read_numbers(bvecs)
    if 1 not in values.shape:
        raise InputError(f"{bvals}: expected one row or column of b-values, found {values.shape}")
    if 3 not in vectors.shape:
        raise InputError(f"{bvecs}: expected three rows or three columns, found {vectors.shape}")
    vectors = vectors.T if len(vectors) == 3 else vectors
    if values.size != len(vectors):
        raise InputError(
            f"{bvals} has {values.size} b-values, but {bvecs} has {len(vectors)} directions"
        )
    return values.ravel(), vectors
