"""The headers that nibabel parses: NIfTI's, and those of FreeSurfer's format."""

import math
from pathlib import Path
from typing import Any, BinaryIO

import nibabel as nib
import numpy as np
from nibabel.freesurfer import mghformat

from dwigeom.io.errors import InputError
from dwigeom.io.header import Header, in_millimetres, unplaced

FORMS_DISAGREE = "qform and sform disagree; using the sform"
_MILLIMETRES = {1: 1e3, 3: 1e-3}  # in a metre and in a micrometre, by their codes
_MARK = "dwigeom: "


def _has_qform(fields: Any, affine: np.ndarray) -> bool:
    try:
        return np.allclose(fields.get_qform(), affine, atol=0.01)
    except ValueError:  # it is not even a rotation
        return False


def _form(header: Header) -> str:
    """Programs copy a header on to what they derive, so a mark counts only with its own form."""
    return f"{header.dtype.name} x {math.prod(header.shape[3:])}"


def _header(path: Path, fields: Any) -> Header:
    shape, affine = tuple(map(int, fields.get_data_shape())), fields.get_best_affine().astype(float)
    return Header(path, shape, affine, fields.get_data_dtype(), fields.get_data_offset())


def read_mgh_header(stream: BinaryIO, path: Path) -> Header:
    """The affine leads to the scanner's axes, and not to those of FreeSurfer's surfaces."""
    start = stream.read(mghformat.header_dtype.itemsize)
    (stored,) = np.frombuffer(start, mghformat.header_dtype)
    if stored["version"] != 1:
        raise ValueError("it has no MGH header")
    if not stored["goodRASFlag"]:  # nibabel would make one up
        raise unplaced(path, "no transform")
    return _header(path, mghformat.MGHHeader(start))


def read_header(stream: BinaryIO, path: Path) -> Header:
    """The affine is the sform or, without one, the qform."""
    start = stream.read(540)
    if start[4:7] != b"n+2" and start[344:347] != b"n+1":
        raise ValueError("it has no NIfTI header")
    fields: Any = nib.Nifti2Header(start) if start[4:7] == b"n+2" else nib.Nifti1Header(start[:348])
    if fields.get_data_dtype().kind not in "iuf" or 3000 <= fields["intent_code"] < 3100:  # CIFTI
        raise InputError(f"{path}: does not hold real numbers on a voxel grid")
    if not fields["qform_code"] and not fields["sform_code"]:
        raise unplaced(path, "neither qform nor sform")
    header = _header(path, fields)
    header.offset = max(header.offset, fields.single_vox_offset)
    if fields["qform_code"] and not _has_qform(fields, header.affine):
        if (np.linalg.det(header.affine) < 0) != (fields["pixdim"][0] < 0):
            raise unplaced(path, "a qform and an sform that mirror each other")
        header.warnings = (FORMS_DISAGREE,)
    if unit := _MILLIMETRES.get(fields["xyzt_units"] & 7):
        header.affine = in_millimetres(header.affine, header.shape, unit)
    slope, shift = fields.get_slope_inter()
    header.scaling, header.intent = (slope or 1, shift or 0), fields.get_intent()[0]
    words = fields["intent_name"].item() + b" " + fields["descrip"].item()
    header.maker = words.decode("latin-1").lower()
    holds, _, form = header.maker.partition(_MARK)[2].partition(", ")
    header.holds = holds * (form == _form(header))
    return header


def write_header(stream: BinaryIO, header: Header) -> None:
    fields: Any = nib.Nifti1Header()
    fields.set_data_shape(header.shape)
    fields.set_data_dtype(header.dtype)
    fields.set_sform(header.affine, "scanner")
    fields.set_qform(header.affine, "scanner")
    fields["qform_code"] = _has_qform(fields, header.affine)  # a qform cannot hold shear
    fields.set_xyzt_units("mm")
    fields.set_intent(header.intent, [3] * (header.intent == "symmetric matrix"))
    fields["descrip"] = header.holds and f"{_MARK}{header.holds}, {_form(header)}"
    fields.write_to(stream)
