"""Who may write a command's results, which files are ours, and what they were made from."""

import json
import os
import shutil
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from dwigeom.io.atomic import PathLike, atomic, check_outputs, writable_folder
from dwigeom.io.errors import InputError

RECORD, RECORD_FORMAT = ".dwigeom.{}.json", 1  # one for each command
Origin = dict[str, Any]  # all that a piece of work depends on, as JSON
REGISTRATION_FILES = (
    "warped.bval",
    "warped.bvec",
    "warped.nii.gz",
    "deformation.nii.gz",
    "inverse_deformation.nii.gz",
    "itk_warp.nii.gz",
    "jacobian.nii.gz",
    "metrics.json",
    "report.html",
)
_TAIL = 2**16


@cache
def _checksum(path: Path, size: int, *_: int) -> str:
    with path.open("rb") as file:
        if path.suffix.lower() in (".gz", ".mgz"):  # it ends in a checksum of all that it holds
            file.seek(max(size - _TAIL, 0))
        value = 0
        while block := file.read(2**24):
            value = zlib.crc32(block, value)
    return f"{size}-{value:08x}"


def checksum(path: Path) -> str:
    """Return what changes with a file's contents, and not with its place or its date."""
    facts = path.stat()
    return _checksum(path.resolve(), facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns)


def remove(files: Iterable[Path], within: Path) -> None:
    """Delete files, and the folders below `within` that this leaves empty."""
    for file in files:
        file.unlink(missing_ok=True)
        with suppress(OSError):
            for folder in takewhile(within.__ne__, file.parents):
                folder.rmdir()


@contextmanager
def _locked(path: Path, name: Path, patience: float = 0) -> Iterator[None]:
    """Hold the lock file `path`. Nothing is left of it, nor of any folder made for it alone."""
    path = path.absolute()
    home, lock = writable_folder(path.parent), FileLock(path, timeout=patience)
    try:
        lock.acquire()
    except Timeout as error:
        raise InputError(f"{name}: another run is writing here") from error
    try:
        yield
    finally:
        if os.name != "posix":  # which cannot delete an open file
            lock.release()
        remove([path], home)
        lock.release()


@contextmanager
def own_files(
    outputs: list[Path], inputs: Iterable[PathLike | None], force: bool
) -> Iterator[None]:
    """Keep other runs away from all the outputs, and refuse any that would replace something."""
    places = [output.resolve() for output in outputs]
    with ExitStack() as locks:
        for output in outputs:
            if places.count(output.resolve()) > 1:
                raise InputError(f"{output}: is named for two outputs; give each its own")
            locks.enter_context(_locked(output.parent / f".{output.name}.lock", output))
        check_outputs(outputs, inputs, force=force)
        yield


def recorded(folder: Path, command: str) -> dict[Path, str]:
    """Return the files that a command last wrote here, with their checksums."""
    try:
        names = json.loads((folder / RECORD.format(command)).read_bytes())["files"]
        files = {folder / name: value for name, value in names.items()}
    except Exception:  # it is missing or damaged, so no file is deleted
        return {}
    return {
        path: value
        for path, value in files.items()
        if path.is_file() and path.resolve().is_relative_to(folder.resolve())
    }


@contextmanager
def own_folder(
    folder: Path,
    command: str,
    names: Iterable[str],
    inputs: Iterable[PathLike | None] = (),
    *,
    force: bool,
    origin: Origin | None = None,
    begun: Callable[[], Origin | None] = lambda: None,
    patience: float = 0,
) -> Iterator[bool]:
    """Hold `folder` for a `command` whose results have these `names`. Yield whether it resumes.

    It does if the work that has `begun` there has this `origin`. Any other work or result needs
    `force`. Once all the results are there, its other old ones go, and no other file does.
    """
    outputs = [folder / name for name in names]
    with _locked(folder / ".lock", folder, patience):
        try:
            earlier = begun()
            for key, value in (origin or {}).items():
                if earlier and json.dumps(value) != json.dumps(earlier.get(key)):
                    raise InputError(f"{folder}: holds work that differs in its {key}")
        except InputError as error:
            if not force:
                raise InputError(
                    f"{error}; choose another folder, or pass --force to start again"
                ) from error
            earlier = None
        old = recorded(folder, command)
        for path in outputs:
            old.pop(path, None)
        check_outputs([*outputs, *old], inputs, force=force or bool(earlier))
        if changed := [path for path, value in old.items() if checksum(path) != value]:
            raise InputError(f"{changed[0]}: is an old result that was changed; move it away")
        for scratch in folder.glob(".dwigeom-*"):  # of a run that was killed, on any machine
            shutil.rmtree(scratch, ignore_errors=True)
        before = {path: path.stat().st_mtime_ns for path in outputs if path.exists()}
        yield bool(earlier)
        if all(path.exists() and path.stat().st_mtime_ns != before.get(path) for path in outputs):
            remove(old, folder)
            files = {path.relative_to(folder).as_posix(): checksum(path) for path in outputs}
            with atomic(folder / RECORD.format(command)) as scratch:
                scratch.write_text(json.dumps({"format": RECORD_FORMAT, "files": files}, indent=1))
