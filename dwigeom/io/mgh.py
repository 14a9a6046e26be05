"""FreeSurfer's image format, through nibabel."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader, header_dtype

from dwigeom.io.header import Header, unplaced


def read_header(stream: BinaryIO, path: Path) -> Header:
    """The affine leads to the scanner's axes, and not to those of FreeSurfer's surfaces."""
    start = stream.read(header_dtype.itemsize)
    fields = np.frombuffer(start, header_dtype, 1)[0]
    if fields["version"] != 1:
        raise ValueError("it has no MGH header")
    header: Any = MGHHeader(start)
    shape = tuple(map(int, header.get_data_shape()))
    layout = header.get_data_dtype(), DATA_OFFSET, (1, 0), tuple(range(len(shape)))
    if not fields["goodRASFlag"]:
        raise unplaced(path, "no transform")
    return Header(path, shape, header.get_affine().astype(np.float64), *layout)
