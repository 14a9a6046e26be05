"""The command line: argument parsing and messages, nothing else."""

import ctypes
import gc
import os
import platform
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from pathlib import Path

from dwigeom.cli.arguments import build_parser

__all__ = ["main"]

_M_ARENA_MAX = -8  # as in glibc's malloc.h


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status: 1 if the work failed, 2 for bad input."""
    options = build_parser().parse_args(arguments)
    from dwigeom.io import InputError, InputWarning  # after parsing, so that --help is instant

    with warnings.catch_warnings():
        warnings.simplefilter("error" if options.strict else "default", InputWarning)
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            import_module(f"dwigeom.cli.{options.command}").run(options)
        except InputError as error:
            _say(f"error: {error}")
            return 2
        except InputWarning as warning:
            _say(f"error, under --strict: {warning}")
            return 2
        except OSError as error:
            where = error.filename or getattr(options, "output", "")
            _say(f"error: {where}: {error.strerror or error}")
            return 2
        except FloatingPointError as error:
            _say(f"error: {error}")
            return 1
        except (MemoryError, RuntimeError) as error:
            # torch may not be imported, and on a CPU it has no class for this.
            if "MemoryError" not in type(error).__name__ and "allocate memory" not in str(error):
                raise
            _say("error: out of memory; try --device cpu, or a recipe with a crop or larger voxels")
            return 1
        except KeyboardInterrupt:
            _say("interrupted")
            return 130
    return 0


def _say(message: str) -> None:
    print(f"dwigeom: {message}", file=sys.stderr)


def run() -> None:
    """Be the `dwigeom` program."""
    # By default torch's idle threads spin, which is ten times slower once the cores are shared.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "10000")
    # Linux hands over a large tensor far sooner in pages of 2 MB than in pages of 4 kB.
    if Path("/sys/kernel/mm/transparent_hugepage").exists():
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    # glibc gives new threads new heaps, which keep what was freed: more with each scan written.
    if "template" in sys.argv[1:2] and platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
    os.environ["MPLBACKEND"] = "agg"  # it writes pictures, and opens no window
    # Importing torch makes many long-lived objects, which the collector need not keep visiting.
    gc.set_threshold(200_000)
    # A scheduler's or a shell's request to stop then tidies up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    status = main()
    if status == 0 and sys.argv[1] != "train":
        # Every file is closed by now, and taking torch apart would add a tenth to a registration.
        with suppress(OSError):
            sys.stdout.flush()
            os._exit(0)
    sys.exit(status)
