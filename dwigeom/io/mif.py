"""MRtrix's image format: lines of `key: value`, and then the values with any strides."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from dwigeom.io.errors import InputError
from dwigeom.io.header import MAX_HEADER_BYTES, Header, check_shape, unplaced
from dwigeom.io.spill import Values

_KINDS = {"i": "Int", "u": "UInt", "f": "Float"}
_DATATYPE = re.compile(r"(u?int(?:8|16|32|64)|float(?:32|64))(le|be)?")


def _entries(stream: BinaryIO, path: Path) -> dict[str, list[str]]:
    """Return the values of each key, in order. A key may come many times."""
    if stream.readline(32).strip() != b"mrtrix image":
        raise InputError(f"{path}: does not start as an MRtrix image does; convert it again")
    entries: dict[str, list[str]] = {}
    text = stream.read(MAX_HEADER_BYTES)
    if not (end := re.search(rb"^END\s", text, re.MULTILINE)):
        raise InputError(f"{path}: its header has no END in {MAX_HEADER_BYTES:,} bytes")
    for line in text[: end.start()].decode(errors="replace").split("\n"):
        key, _, value = line.partition("#")[0].partition(":")
        entries.setdefault(key.strip().lower(), []).append(value.strip())
    return entries


def read_header(stream: BinaryIO, path: Path) -> Header:
    entries = _entries(stream, path)

    def wrong(key: str) -> InputError:
        found = f"cannot be {entries[key][-1][:40]!r}" if key in entries else "is missing"
        return InputError(f"{path}: `{key}` in its header {found}; convert it again with mrconvert")

    def numbers(key: str, columns: int | None = None) -> np.ndarray:
        try:
            rows = np.array([[float(word) for word in row.split(",")] for row in entries[key]])
        except (KeyError, ValueError) as error:
            raise wrong(key) from error
        if columns not in (None, rows.shape[1]):
            raise wrong(key)
        return rows

    sizes = numbers("dim")[-1]
    if len(sizes) > 7 or not np.isfinite(sizes).all() or (sizes % 1).any():
        raise wrong("dim")
    check_shape(shape := tuple(int(size) for size in sizes), path)
    ranks = np.abs(layout := numbers("layout", len(shape))[-1])
    if not np.isfinite(ranks).all() or len(set(ranks)) < len(shape):
        raise wrong("layout")
    spacing = numbers("vox")[-1, :3]
    if len(spacing) < 3 or not ((spacing > 0) & (spacing < 1e6)).all():
        raise wrong("vox")

    name = entries.get("datatype", [""])[-1].lower()
    if not (kind := _DATATYPE.fullmatch(name)) and name != "bit":
        raise wrong("datatype")
    dtype = (
        np.dtype(kind[1]).newbyteorder(">" if kind[2] == "be" else "<") if kind else np.dtype(bool)
    )
    if not (place := re.fullmatch(r"\.\s+([1-9][0-9]{0,11})", entries.get("file", [""])[-1])):
        raise wrong("file")
    shift, slope = numbers("scaling", 2)[-1] if "scaling" in entries else (0, 1)
    if not np.isfinite([shift, slope]).all():
        raise wrong("scaling")

    if "transform" not in entries:
        raise unplaced(path, "no transform")
    if len(rows := numbers("transform", 4)) < 3 or not (np.abs(rows) < 1e9).all():
        raise wrong("transform")
    affine = np.r_[rows[:3], [[0, 0, 0, 1]]]
    affine[:3, :3] *= spacing
    # The header describes the image before its strides. As for NIfTI, we keep the stored order.
    for axis in np.flatnonzero(np.signbit(layout[:3])):
        affine[:, 3] += affine[:, axis] * (shape[axis] - 1)
        affine[:, axis] *= -1
    axes = [*ranks[:3].argsort(), *range(3, len(shape))]
    return Header(
        path,
        tuple(shape[axis] for axis in axes),
        affine[:, [*axes[:3], 3]] + 0.0,
        dtype,
        int(place[1]),
        (float(slope), float(shift)),
        tuple(ranks[axes].argsort().tolist()),
        tuple(axis for axis in axes[3:] if np.signbit(layout[axis])),
        numbers("dw_scheme")[:, :4] if "dw_scheme" in entries else None,
        maker="mrtrix",
        holds=entries.get("dwigeom", [""])[-1] * ("mrtrix_version" not in entries),
    )


def write(
    stream: BinaryIO, data: Values, affine: np.ndarray, holds: str, table: np.ndarray | None
) -> None:
    def line(key: str, values: Iterable[object]) -> str:
        return f"{key}: {','.join(map(str, values))}\n"

    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    dtype = np.dtype("f4" if data.dtype == np.float16 else data.dtype).newbyteorder("<")
    text = "mrtrix image\n" + line("dim", data.shape)
    text += line("vox", [*spacing, *[1] * (len(data.shape) - 3)])
    text += line("layout", (f"+{axis}" for axis in range(len(data.shape))))
    text += f"datatype: {_KINDS[dtype.kind]}{8 * dtype.itemsize}{'LE' * (dtype.itemsize > 1)}\n"
    text += "".join(line("transform", row) for row in affine[:3] / [*spacing, 1])
    text += "".join(line("dw_scheme", row) for row in (() if table is None else table))
    text += line("dwigeom", [holds]) * bool(holds)
    offset = (len(text) + 48) // 16 * 16
    stream.write(f"{text}file: . {offset}\nEND\n".encode().ljust(offset, b"\0"))
    for slab in data.T:
        stream.write(slab.astype(dtype, order="C").tobytes())
