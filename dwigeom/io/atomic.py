"""Writing files so that a reader sees the whole of them or nothing."""

import csv
import os
import platform
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dwigeom.io.errors import InputError

PathLike = str | os.PathLike[str]


def writable_folder(path: Path) -> Path:
    """Return `path` or its nearest parent that exists, if files can be written there."""
    folder = next(folder for folder in (path, *path.absolute().parents) if folder.exists())
    if not folder.is_dir():
        raise InputError(f"{folder}: is a file, so the output cannot go inside it")
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder}: no permission to write here")
    return folder


def _scratch(folder: Path) -> Path:
    """Make a scratch folder, and remove any that a killed process on this machine left."""
    prefix = f".dwigeom-{zlib.crc32(platform.node().encode()):08x}-"
    for old in folder.glob(f"{prefix}*") if os.name == "posix" else ():
        try:
            os.kill(int(old.name.split("-")[2]), 0)  # sends nothing
        except ProcessLookupError:
            shutil.rmtree(old, ignore_errors=True)
        except (OSError, ValueError, OverflowError):
            pass  # another user's, or not ours at all
    return Path(tempfile.mkdtemp(prefix=f"{prefix}{os.getpid()}-", dir=folder))


@contextmanager
def staged(folder: PathLike) -> Iterator[Path]:
    """Yield a scratch folder whose files move into `folder` once all of them are written.

    After an error `folder` is as it was, and is not created.
    """
    folder = Path(folder)
    scratch = _scratch(writable_folder(folder))
    try:
        yield scratch
        check_outputs((folder / file.name for file in scratch.iterdir()), force=True)
        folder.mkdir(parents=True, exist_ok=True)
        try:
            for file in sorted(scratch.iterdir()):
                file.replace(folder / file.name)
        finally:  # too late for Ctrl-C to stop it: old and new results must not be mixed
            for file in sorted(scratch.iterdir()):
                file.replace(folder / file.name)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path, with the same file name, that replaces `path` when the block ends."""
    with staged(Path(path).parent) as scratch:
        yield scratch / Path(path).name


def check_outputs(
    outputs: Iterable[Path], inputs: Iterable[PathLike | None] = (), *, force: bool = False
) -> None:
    """Refuse, before any work, outputs that cannot be written or would replace something."""
    sources = [path for path in inputs if path and Path(path).exists()]
    for output in outputs:
        writable_folder(output.parent)
        if not output.exists():
            continue
        if output.is_dir():
            raise InputError(f"{output}: is a folder, so a file cannot take its place")
        if any(map(output.samefile, sources)):
            raise InputError(f"{output}: is also an input; choose another output")
        if not force:
            raise InputError(f"{output}: exists already; pass --force to replace it")


def write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    """Write CSV. Text that a spreadsheet would run as a formula gets an apostrophe before it."""

    def cell(value: Any) -> Any:
        return re.sub("^(?=[-=+@\t\r])", "'", value) if isinstance(value, str) else value

    with atomic(path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([rows[0], *(map(cell, row.values()) for row in rows)])
