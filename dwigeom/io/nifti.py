"""The NIfTI format, through nibabel."""

from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import nibabel as nib
import numpy as np

from dwigeom.io.errors import InputError
from dwigeom.io.header import Header
from dwigeom.io.spill import Values


def read_header(stream: BinaryIO, path: Path) -> Header:
    """The affine is the sform or, without one, the qform."""
    start = stream.read(540)
    if start[4:7] != b"n+2" and start[344:347] != b"n+1":
        raise ValueError("it has no NIfTI header")
    header: Any = nib.Nifti2Header(start) if start[4:7] == b"n+2" else nib.Nifti1Header(start[:348])
    if header.get_data_dtype().kind not in "iuf" or 3000 <= header["intent_code"] < 3100:  # CIFTI
        raise InputError(f"{path}: does not hold real numbers on a voxel grid")
    affine, doubt = np.array(header.get_best_affine(), dtype=np.float64), ""
    if not header["qform_code"] and not header["sform_code"]:
        doubt = "has neither qform nor sform, so left and right are a guess"
    elif header["qform_code"]:
        doubt = "qform and sform disagree; using the sform"
        with suppress(ValueError):  # the qform is not even a rotation
            if np.allclose(header.get_qform(), affine, atol=0.01):
                doubt = ""
    shape, (slope, shift) = tuple(map(int, header.get_data_shape())), header.get_slope_inter()
    offset = max(header.get_data_offset(), int(header["sizeof_hdr"]) + 4)
    layout = header.get_data_dtype(), offset, (slope or 1, shift or 0), tuple(range(len(shape)))
    return Header(path, shape, affine, *layout, intent=header.get_intent()[0], doubt=doubt)


def write(stream: BinaryIO, data: Values, affine: np.ndarray, intent: str) -> None:
    hollow = np.broadcast_to(data.dtype.type(0), data.shape)
    image = nib.Nifti1Image(hollow, affine, dtype=data.dtype)
    image.set_sform(affine, code="scanner")
    image.set_qform(affine, code="scanner")
    if not np.allclose(image.get_qform(), affine, atol=0.01):
        image.set_qform(None, code="unknown")  # a qform cannot hold shear
    image.header.set_xyzt_units("mm")
    image.header.set_intent(intent, (3,) if intent == "symmetric matrix" else ())
    image.header.set_slope_inter(1, 0)
    image.header.write_to(stream)
    for slab in data.T:
        stream.write(np.ascontiguousarray(slab, image.get_data_dtype()).tobytes())
