"""Files with a pinned SHA-256, taken from the cache, a mirror or the network."""

import hashlib
import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from zipfile import BadZipFile

from filelock import FileLock

from dwigeom.io.atomic import atomic
from dwigeom.io.errors import InputError, warn

TIMEOUT = 20  # seconds of silence from a server


class Pin(NamedTuple):
    """A line of `registry.txt`. The size in bytes spares us from hashing a whole mirror."""

    size: int
    sha256: str
    url: str

    def matches(self, path: Path) -> bool:
        try:
            same_size = path.stat().st_size == self.size
            return same_size and hashlib.sha256(path.read_bytes()).hexdigest() == self.sha256
        except OSError:  # it is missing, or in a shared mirror and not ours to read
            return False


@cache
def registry() -> dict[str, Pin]:
    """Return the pin of each name that `fetch` knows."""
    _, *lines = Path(__file__).with_name("registry.txt").read_text().splitlines()
    return {name: Pin(int(size), *rest) for name, size, *rest in map(str.split, lines)}


def cache_folder() -> Path:
    """Return `DWIGEOM_CACHE`, or `dwigeom` in the user's cache folder."""
    default = Path(os.getenv("XDG_CACHE_HOME") or "~/.cache", "dwigeom")
    return Path(os.getenv("DWIGEOM_CACHE") or default).expanduser()


def write_once(
    path: Path, write: Callable[[Path], object], done: Callable[[Path], bool] = Path.exists
) -> None:
    """Have `write` make an entry of the cache atomically, unless another process is quicker."""
    lock = path.with_name(f".{path.name}.lock")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.touch()
    except OSError as error:
        raise InputError(
            f"{path.parent}: cannot be written ({error.strerror}); "
            "set DWIGEOM_CACHE to another folder"
        ) from error
    with FileLock(lock):
        if not done(path):
            with atomic(path) as scratch:
                write(scratch)


@contextmanager
def unless_damaged(path: Path) -> Iterator[None]:
    """Name an entry of the cache that NumPy fails to read."""
    try:
        yield
    except (BadZipFile, EOFError, KeyError, ValueError) as error:
        raise InputError(f"{path}: this cached file is damaged; delete it ({error})") from error


def _in_mirror(pin: Pin, mirror: Path) -> Path | None:
    """Find the pinned file under `mirror`, following links, but into each folder only once."""
    if not mirror.is_dir():
        raise InputError(f"DWIGEOM_MIRROR names {mirror}, which is not a folder")
    seen = set()
    for folder, subfolders, names in os.walk(mirror, followlinks=True):
        if (real := Path(folder).resolve()) in seen:
            subfolders.clear()
        seen.add(real)
        for name in names:
            if pin.matches(real / name):
                return real / name
    return None


def _download(pin: Pin, folder: str) -> str:
    import pooch  # slow to import, and seldom needed

    pooch.get_logger().setLevel("WARNING")
    downloader = pooch.HTTPDownloader(sys.stderr.isatty(), timeout=TIMEOUT)
    try:
        return pooch.retrieve(pin.url, pin.sha256, path=folder, downloader=downloader)
    except OSError as error:  # its own text may quote a proxy's credentials
        cause = type(error).__name__
        if (response := getattr(error, "response", None)) is not None:
            response.close()
            cause = response.status_code
        raise ConnectionError(f"the transfer from {pin.url} failed: {cause}") from None
    except ValueError:
        raise ConnectionError("what arrived does not have the expected SHA-256") from None


def fetch(name: str) -> Path:
    """Return the cached file of a name such as "synthseg/training_seg_01.nii.gz".

    A file that is missing or damaged is copied from `DWIGEOM_MIRROR`, where it may have any name,
    or else downloaded, unless `DWIGEOM_OFFLINE` is set. If it cannot be had, this raises
    `ConnectionError` with the cause and the remedy.
    """
    if not (pin := registry().get(name)):
        raise InputError(f"{name}: is not among the downloads in dwigeom/datasets/registry.txt")
    path = cache_folder() / name
    mirror = os.getenv("DWIGEOM_MIRROR")
    if pin.matches(path):  # before any lock, so that a full cache may be read-only
        return path
    copy = mirror and _in_mirror(pin, Path(mirror).expanduser())

    def write(target: Path) -> None:
        with TemporaryDirectory() as folder:  # pooch's own file is for its owner alone to read
            shutil.copyfile(copy or _download(pin, folder), target)

    try:
        if not copy and os.getenv("DWIGEOM_OFFLINE", "") not in ("", "0"):
            raise ConnectionError("DWIGEOM_OFFLINE is set")
        write_once(path, write, pin.matches)
    except ConnectionError as error:
        raise ConnectionError(
            f"{name} could not be fetched (no file with its SHA-256 is in {path.parent} or "
            f"{mirror or 'a mirror'}; {error}); "
            f"connect to a network, or put {path.name} in a folder that DWIGEOM_MIRROR names"
        ) from None
    return path


def refuse_or_warn(error: ConnectionError, fallback: bool) -> None:
    """Refuse data that could not be fetched, unless a drawn brain may stand in."""
    if not fallback:
        raise InputError(str(error)) from error
    warn(f"{error}. Using a simulated, drawn brain instead.")
