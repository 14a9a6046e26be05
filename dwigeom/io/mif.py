"""MRtrix's image format: lines of `key: value`, and then the values with any strides."""

import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from nibabel.affines import voxel_sizes
from nibabel.orientations import inv_ornt_aff

from dwigeom.io.header import MAX_HEADER_BYTES, Header, unplaced


def read_header(stream: BinaryIO, path: Path) -> Header:
    text, end, _ = stream.read(MAX_HEADER_BYTES).decode(errors="replace").partition("\nEND")
    if not (text.startswith("mrtrix image") and end):
        raise ValueError("its header does not start as MRtrix's does, or has no END")
    entries = {"scaling": ["0,1"], "dwigeom": [""]}  # a key may come many times
    for key, value in re.findall(r"\n[ \t]*(\w+)[ \t]*:([^#\n]*)", text.lower()):
        entries.setdefault(key, []).append(value.strip())

    def numbers(key: str, kind: type = float) -> np.ndarray:
        return np.array([line.split(",") for line in entries[key]], kind)

    shape = numbers("dim", int)[-1]
    layout, spacing, (shift, slope) = (numbers(key)[-1] for key in ("layout", "vox", "scaling"))
    datatype: Any = re.fullmatch(r"(bit|u?int\d+|float\d+)(le|be)?", entries["datatype"][-1])
    offset: Any = re.fullmatch(r"\.\s+([1-9]\d*)", entries["file"][-1])
    ranks = np.abs(layout)
    for key, is_sound in {
        "layout": sorted(ranks) == list(range(len(shape))),
        "vox": all(spacing[:3] > 0),
        "scaling": np.isfinite(shift + slope),
        "datatype": datatype,
        "file": offset,
    }.items():
        if not is_sound:
            raise ValueError(f"`{key}` in its header cannot be {entries[key][-1]!r}")
    name, endian = datatype.groups()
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
        int(offset[1]),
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
    text = "mrtrix image\n"
    for key, lines in entries.items():
        for line in lines:
            text += f"{key}: {','.join(map(str, line))}\n"
    text += header.holds and f"dwigeom: {header.holds}\n"
    offset = (len(text) + 48) // 16 * 16
    stream.write(f"{text}file: . {offset}\nEND\n".encode().ljust(offset, b"\0"))
