"""The NIfTI format, through nibabel."""

import math
from pathlib import Path
from typing import Any, BinaryIO

import nibabel as nib
import numpy as np

from dwigeom.io.errors import InputError
from dwigeom.io.header import Header, in_millimetres, unplaced
from dwigeom.io.spill import Values

FORMS_DISAGREE = "qform and sform disagree; using the sform"
_MILLIMETRES = {1: 1e3, 3: 1e-3}  # in a metre and in a micrometre, by their codes
_MARK = "dwigeom: "


def _has_qform(header: Any, affine: np.ndarray) -> bool:
    try:
        return np.allclose(header.get_qform(), affine, atol=0.01)
    except ValueError:  # it is not even a rotation
        return False


def _form(shape: tuple[int, ...], dtype: np.dtype) -> str:
    return f"{dtype.name} x {math.prod(shape[3:])}"


def read_header(stream: BinaryIO, path: Path) -> Header:
    """The affine is the sform or, without one, the qform."""
    start = stream.read(540)
    if start[4:7] != b"n+2" and start[344:347] != b"n+1":
        raise ValueError("it has no NIfTI header")
    header: Any = nib.Nifti2Header(start) if start[4:7] == b"n+2" else nib.Nifti1Header(start[:348])
    if header.get_data_dtype().kind not in "iuf" or 3000 <= header["intent_code"] < 3100:  # CIFTI
        raise InputError(f"{path}: does not hold real numbers on a voxel grid")
    affine, doubts = np.array(header.get_best_affine(), dtype=np.float64), []
    if not header["qform_code"] and not header["sform_code"]:
        raise unplaced(path, "neither qform nor sform")
    if header["qform_code"] and not _has_qform(header, affine):
        if (np.linalg.det(affine) < 0) != (header["pixdim"][0] < 0):
            raise unplaced(path, "a qform and an sform that mirror each other")
        doubts.append(FORMS_DISAGREE)
    shape, (slope, shift) = tuple(map(int, header.get_data_shape())), header.get_slope_inter()
    if unit := _MILLIMETRES.get(int(header["xyzt_units"]) & 7):
        affine = in_millimetres(affine, shape, unit)
    offset = max(header.get_data_offset(), int(header["sizeof_hdr"]) + 4)
    layout = header.get_data_dtype(), offset, (slope or 1, shift or 0), tuple(range(len(shape)))
    maker = b" ".join(header[key].item() for key in ("intent_name", "descrip")).decode("latin-1")
    # Programs copy a header on to what they derive, so the mark counts only with its own shape.
    holds, _, marked = maker.partition(_MARK)[2].partition(", ")
    notes = {"intent": header.get_intent()[0], "maker": maker.lower()}
    notes["holds"] = holds * (marked == _form(shape, header.get_data_dtype()))
    return Header(path, shape, affine, *layout, **notes, doubts=tuple(doubts))


def write(stream: BinaryIO, data: Values, affine: np.ndarray, intent: str, holds: str) -> None:
    hollow = np.broadcast_to(data.dtype.type(0), data.shape)
    image = nib.Nifti1Image(hollow, affine, dtype=data.dtype)
    image.set_sform(affine, code="scanner")
    image.set_qform(affine, code="scanner")
    if not _has_qform(image, affine):
        image.set_qform(None, code="unknown")  # a qform cannot hold shear
    image.header.set_xyzt_units("mm")
    image.header.set_intent(intent, (3,) if intent == "symmetric matrix" else ())
    image.header["descrip"] = f"{_MARK}{holds}, {_form(data.shape, data.dtype)}" * bool(holds)
    image.header.set_slope_inter(1, 0)
    image.header.write_to(stream)
    for slab in data.T:
        stream.write(np.ascontiguousarray(slab, image.get_data_dtype()).tobytes())
