"""Copying a file of streamlines with its points moved, a batch at a time."""

import json
import re
import shutil
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np
from nibabel.streamlines import Field, LazyTractogram, TckFile, TrkFile
from nibabel.streamlines.tractogram_file import DataError, HeaderError, HeaderWarning

from dwigeom.io.atomic import atomic
from dwigeom.io.errors import InputError

Move = Callable[[np.ndarray], np.ndarray]  # of world points (P, 3)
_BATCH = 2**18  # points
_MAX_HEADER = 2**22
_DAMAGE = (DataError, HeaderError, zipfile.BadZipFile, struct.error, EOFError, LookupError)


def is_streamlines(path: Path) -> bool:
    return path.suffix.lower() in _COPY


def check_streamlines(source: Path, target: Path) -> None:
    if not source.is_file():
        raise InputError(f"{source}: no such file")
    if target.suffix.lower() != source.suffix.lower():
        raise InputError(
            f"{target}: must end in {source.suffix} too, since each format keeps other data"
        )


def _moved(lines: Iterable[np.ndarray], move: Move) -> Iterator[np.ndarray]:
    lines = iter(lines)
    while True:
        batch, ends = [], [0]
        for line in lines:
            batch.append(line)
            ends.append(ends[-1] + len(line))
            if ends[-1] >= _BATCH:
                break
        if not batch:
            return
        yield from np.split(move(np.concatenate(batch)), ends[1:-1])


def _copy_tck(source: Path, target: Path, move: Move, *_: object) -> None:
    old = TckFile.load(source, lazy_load=True)
    # nibabel joins the lines of a repeated key, and cannot write those or a colon again.
    header = {
        key: re.sub("[\n:]", " ", value) if isinstance(value, str) else value
        for key, value in old.header.items()
    }
    lines = LazyTractogram(lambda: _moved(old.streamlines, move), affine_to_rasmm=np.eye(4))
    TckFile(lines, header).save(target)


def _copy_trk(
    source: Path, target: Path, move: Move, shape: tuple[int, ...], affine: np.ndarray
) -> None:
    old: Any = TrkFile.load(source, lazy_load=True)
    header = old.header | {
        Field.VOXEL_TO_RASMM: affine,
        Field.DIMENSIONS: shape,
        Field.VOXEL_SIZES: nib.affines.voxel_sizes(affine),
        Field.VOXEL_ORDER: "".join(nib.aff2axcodes(affine)),
    }
    data = old.tractogram.data_per_streamline.store, old.tractogram.data_per_point.store
    lines = LazyTractogram(lambda: _moved(old.streamlines, move), *data, np.eye(4))
    TrkFile(lines, header).save(target)


def _copy_positions(old: IO[bytes], new: IO[bytes], dtype: np.dtype, move: Move) -> None:
    while raw := old.read(_BATCH * 3 * dtype.itemsize):
        new.write(move(np.frombuffer(raw, dtype).reshape(-1, 3)).astype(dtype).tobytes())


def _copy_trx(
    source: Path, target: Path, move: Move, shape: tuple[int, ...], affine: np.ndarray
) -> None:
    """A .trx is a zip of plain arrays, so all but its points and its grid can stay as they are."""
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        with old.open("header.json") as file:
            header = json.loads(file.read(_MAX_HEADER))
        header |= {"VOXEL_TO_RASMM": affine.tolist(), "DIMENSIONS": list(shape)}
        new.writestr("header.json", json.dumps(header))
        pattern = re.compile(r"positions\.3\.(float(?:16|32|64))")
        if header["NB_VERTICES"] and not any(map(pattern.fullmatch, old.namelist())):
            raise ValueError("it holds no positions")
        for member in old.infolist():
            if member.filename == "header.json" or member.is_dir():
                continue
            copy = zipfile.ZipInfo(member.filename, member.date_time)
            copy.compress_type, copy.file_size = member.compress_type, member.file_size
            with old.open(member) as before, new.open(copy, "w") as after:
                if found := pattern.fullmatch(member.filename):
                    _copy_positions(before, after, np.dtype(found[1]).newbyteorder("<"), move)
                else:
                    shutil.copyfileobj(before, after)


_COPY: dict[str, Callable[..., None]] = {".tck": _copy_tck, ".trk": _copy_trk, ".trx": _copy_trx}


def copy_streamlines(
    source: Path, target: Path, move: Move, shape: tuple[int, ...], affine: np.ndarray
) -> None:
    """Write `source` to `target` with its points moved, and all its other data kept.

    A .trk or .trx names the image that it belongs to, which becomes that of `shape` and `affine`.
    """
    try:
        with atomic(target) as scratch, warnings.catch_warnings():
            warnings.filterwarnings("error", ".*vox_to_ras", HeaderWarning)
            _COPY[source.suffix.lower()](source, scratch, move, shape, affine)
    except InputError:
        raise
    except HeaderWarning as error:
        raise InputError(f"{source}: its header does not say where in the world it lies") from error
    except (*_DAMAGE, ValueError, TypeError) as error:
        raise InputError(
            f"{source}: is truncated, damaged or not {source.suffix}; copy it again ({error})"
        ) from error
