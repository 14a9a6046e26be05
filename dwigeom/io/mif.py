"""MRtrix's image format: lines of `key: value`, and then the values with any strides."""

import re
from pathlib import Path
from typing import BinaryIO

import numpy as np
from nibabel.affines import voxel_sizes
from nibabel.orientations import inv_ornt_aff

from dwigeom.io.errors import InputError
from dwigeom.io.header import MAX_HEADER_BYTES, Header, unplaced


def _entries(stream: BinaryIO, path: Path) -> dict[str, list[str]]:
    """Return the values of each key, in order. A key may come many times."""
    if stream.readline(32).strip() != b"mrtrix image":
        raise InputError(f"{path}: does not start as an MRtrix image does; convert it again")
    entries: dict[str, list[str]] = {}
    for line in stream.read(MAX_HEADER_BYTES).decode(errors="replace").split("\n"):
        if line.strip() == "END":
            return entries
        key, _, value = line.partition("#")[0].partition(":")
        entries.setdefault(key.strip().lower(), []).append(value.strip())
    raise InputError(f"{path}: its header has no END in {MAX_HEADER_BYTES:,} bytes")


def read_header(stream: BinaryIO, path: Path) -> Header:
    entries = {"scaling": ["0,1"], "dwigeom": [""]} | _entries(stream, path)

    def wrong(key: str) -> InputError:
        found = f"cannot be {entries[key][-1][:40]!r}" if key in entries else "is missing"
        return InputError(f"{path}: `{key}` in its header {found}; convert it again with mrconvert")

    def matching(key: str, pattern: str) -> re.Match[str]:
        if found := key in entries and re.fullmatch(pattern, entries[key][-1].lower()):
            return found
        raise wrong(key)

    def numbers(key: str, kind: type = float) -> np.ndarray:
        try:
            return np.array([line.split(",") for line in entries[key]], kind)
        except (KeyError, ValueError) as error:
            raise wrong(key) from error

    shape = numbers("dim", int)[-1]
    layout, spacing, (shift, slope) = (numbers(key)[-1] for key in ("layout", "vox", "scaling"))
    if sorted(ranks := np.abs(layout)) != list(range(len(shape))):
        raise wrong("layout")
    if not (spacing[:3] > 0).all():
        raise wrong("vox")
    if not np.isfinite(shift + slope):
        raise wrong("scaling")
    name, endian = matching("datatype", r"(bit|u?int\d+|float\d+)(le|be)?").groups()
    if "transform" not in entries:
        raise unplaced(path, "no transform")
    affine = np.vstack([numbers("transform")[:3] * [*spacing[:3], 1], [0, 0, 0, 1]])
    # The header describes the image before its strides. As for NIfTI, we keep the stored order.
    axes, signs = [*ranks[:3].argsort(), *range(3, len(shape))], np.copysign(1, layout)
    affine = affine @ inv_ornt_aff(np.c_[np.argsort(axes), signs][:3], shape)
    return Header(
        path,
        tuple(shape[axes].tolist()),
        affine,
        np.dtype(name.replace("bit", "uint8")).newbyteorder(">" if endian == "be" else "<"),
        int(matching("file", r"\.\s+([1-9]\d*)")[1]),
        scaling=(slope, shift),
        order=np.argsort(-ranks[axes]),
        backwards=[axis for axis in axes[3:] if signs[axis] < 0],
        per_byte=8 if name == "bit" else 1,
        table=numbers("dw_scheme")[:, :4] if "dw_scheme" in entries else None,
        maker="mrtrix",
        holds=entries["dwigeom"][-1] * ("mrtrix_version" not in entries),
    )


def write_header(stream: BinaryIO, header: Header) -> None:
    spacing, dtype, ndim = voxel_sizes(header.affine), header.dtype, len(header.shape)
    entries = {
        "dim": [header.shape],
        "vox": [[*spacing, *[1] * (ndim - 3)]],
        "layout": [[f"+{axis}" for axis in range(ndim)]],
        "datatype": [[dtype.name.title().replace("Ui", "UI") + "LE" * (dtype.itemsize > 1)]],
        "transform": header.affine[:3] / [*spacing, 1],
        "dw_scheme": [] if header.table is None else header.table,
    }
    text = "mrtrix image\n" + "".join(
        f"{key}: {','.join(map(str, line))}\n" for key, lines in entries.items() for line in lines
    )
    text += header.holds and f"dwigeom: {header.holds}\n"
    offset = (len(text) + 48) // 16 * 16
    stream.write(f"{text}file: . {offset}\nEND\n".encode().ljust(offset, b"\0"))
