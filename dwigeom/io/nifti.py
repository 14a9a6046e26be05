"""The NIfTI format, through nibabel."""

from pathlib import Path
from typing import Any, BinaryIO

import nibabel as nib
import numpy as np

from dwigeom.io.errors import InputError
from dwigeom.io.header import Header


def read_header(path: Path) -> Header:
    """The affine is the sform or, without one, the qform."""
    image = nib.load(path)
    if not isinstance(image, nib.Nifti1Image) or image.get_data_dtype().kind not in "iuf":
        raise InputError(f"{path}: does not hold real numbers on a voxel grid")
    affine, header, doubt = np.array(image.affine, dtype=np.float64), image.header, ""
    if not header["qform_code"] and not header["sform_code"]:
        doubt = "has neither qform nor sform, so left and right are a guess"
    elif header["qform_code"] and not np.allclose(header.get_qform(), affine, atol=0.01):
        doubt = "qform and sform disagree; using the sform"
    stored: Any = image.dataobj
    shape, scaling = tuple(map(int, stored.shape)), (float(stored.slope), float(stored.inter))
    layout = stored.dtype, int(stored.offset), scaling, tuple(range(len(shape)))
    return Header(path, shape, affine, *layout, intent=header.get_intent()[0], doubt=doubt)


def write(stream: BinaryIO, data: np.ndarray, affine: np.ndarray, intent: str) -> None:
    image = nib.Nifti1Image(data, affine, dtype=data.dtype)
    image.set_sform(affine, code="scanner")
    image.set_qform(affine, code="scanner")
    if not np.allclose(image.get_qform(), affine, atol=0.01):
        image.set_qform(None, code="unknown")  # a qform cannot hold shear
    image.header.set_xyzt_units("mm")
    image.header.set_intent(intent)
    image.to_stream(stream)  # type: ignore[arg-type]
