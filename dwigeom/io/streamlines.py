"""Copying a file of streamlines with its points moved, a batch at a time."""

import json
import re
import warnings
from collections.abc import Callable, Iterator
from itertools import accumulate, islice
from pathlib import Path
from typing import Any
from zipfile import ZipFile, ZipInfo

import nibabel as nib
import numpy as np
from nibabel.streamlines import LazyTractogram, TckFile, TrkFile
from nibabel.streamlines.tractogram_file import HeaderWarning

from dwigeom.io.errors import InputError, naming_damage
from dwigeom.io.header import MAX_HEADER_BYTES

Move = Callable[[np.ndarray], np.ndarray]  # of world points (P, 3)
_BATCH = 2048  # streamlines


def is_streamlines(path: Path) -> bool:
    return path.suffix.lower() in (".tck", ".trk", ".trx")


def _moved(lines: Iterator[np.ndarray], move: Move) -> Iterator[np.ndarray]:
    while batch := list(islice(lines, _BATCH)):
        yield from np.split(move(np.concatenate(batch)), list(accumulate(map(len, batch[:-1]))))


def _copy_trx(source: Path, target: Path, move: Move, grid: Any) -> None:
    """A .trx is a zip of plain arrays, so all but its points and its grid can stay as they are.

    trx-python would copy all of it to a temporary folder twice.
    """
    with ZipFile(source) as old, ZipFile(target, "w") as new:
        with old.open("header.json") as file:
            header = json.loads(file.read(MAX_HEADER_BYTES))
        header |= {"VOXEL_TO_RASMM": grid.affine.tolist(), "DIMENSIONS": grid.shape}
        new.writestr("header.json", json.dumps(header))
        pattern = re.compile(r"positions\.3\.(float\d+)")
        if header["NB_VERTICES"] and not any(map(pattern.fullmatch, old.namelist())):
            raise ValueError("it holds no positions")
        for member in old.infolist():
            if member.filename == "header.json" or member.is_dir():
                continue
            copy = ZipInfo(member.filename, member.date_time)
            copy.compress_type, copy.file_size = member.compress_type, member.file_size
            with old.open(member) as before, new.open(copy, "w") as after:
                while raw := before.read(3072 * _BATCH):  # whole points, of any type
                    if found := pattern.fullmatch(member.filename):
                        points = np.frombuffer(raw, found[1]).reshape(-1, 3)
                        raw = move(points).astype(points.dtype).tobytes()
                    after.write(raw)


def _copy_with_nibabel(source: Path, target: Path, move: Move, grid: Any) -> None:
    old: Any = (TrkFile if source.suffix.lower() == ".trk" else TckFile).load(source, True)
    if isinstance(old, TrkFile):
        header = old.header | {
            "voxel_to_rasmm": grid.affine,
            "dimensions": grid.shape,
            "voxel_sizes": grid.spacing,
            "voxel_order": "".join(nib.aff2axcodes(grid.affine)),
        }
    else:  # nibabel joins the lines of a repeated key, and cannot write those or a colon again
        texts = ((key, value) for key, value in old.header.items() if isinstance(value, str))
        header = old.header | {key: re.sub("[\n:]", " ", value) for key, value in texts}
    data = old.tractogram.data_per_streamline.store, old.tractogram.data_per_point.store
    lines = LazyTractogram(lambda: _moved(old.streamlines, move), *data, np.eye(4))
    type(old)(lines, header).save(target)


def copy_streamlines(source: Path, target: Path, move: Move, grid: Any) -> None:
    """Write `source` to `target` with its points moved, and all its other data kept.

    A .trk or .trx names the image that it belongs to, which becomes that of the `Grid`.
    """
    if not source.is_file():
        raise InputError(f"{source}: no such file")
    if target.suffix.lower() != (ending := source.suffix.lower()):
        raise InputError(
            f"{target.name}: must end in {ending} too, since each format keeps other data"
        )
    copy = _copy_trx if ending == ".trx" else _copy_with_nibabel
    try:
        # Those two errors are the writer's and the mover's, and say nothing of the file.
        with naming_damage(source, ending, OSError, RuntimeError), warnings.catch_warnings():
            warnings.filterwarnings("error", ".*vox_to_ras", HeaderWarning)
            copy(source, target, move, grid)
    except HeaderWarning as error:
        raise InputError(f"{source}: its header does not say where in the world it lies") from error
