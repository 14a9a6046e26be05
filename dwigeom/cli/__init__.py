"""The command line: argument parsing and messages, nothing else."""

import ctypes
import os
import platform
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module

from dwigeom.cli.arguments import parse

__all__ = ["main"]

_M_ARENA_MAX = -8  # as in glibc's malloc.h


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command.

    Args:
        arguments: the words that follow `dwigeom`; by default those of this process.

    Returns:
        The exit status: 0, or 1 if the work failed, 2 for bad input and 130 if it was stopped.
    """
    options = parse(arguments)
    from dwigeom.io import InputError, InputWarning  # after parsing, so that --help is instant

    action = "error" if options.pop("strict", False) else "default"
    with warnings.catch_warnings(action=action, category=InputWarning):  # type: ignore[call-overload]
        warnings.showwarning = lambda message, *_: print(
            f"dwigeom: warning: {message}", file=sys.stderr
        )
        try:
            import_module(f"dwigeom.cli.{options.pop('command')}").run(**options)
            return 0
        except InputError as error:
            status, message = 2, f"error: {error}"
        except InputWarning as warning:
            status, message = 2, f"error, under --strict: {warning}"
        except OSError as error:
            where = error.filename or options.get("output", "")
            status, message = 2, f"error: {where}: {error.strerror or error}"
        except FloatingPointError as error:
            status, message = 1, f"error: {error}"
        except (MemoryError, RuntimeError) as error:
            # torch may not be imported, and on a CPU it has no class for this.
            if "MemoryError" not in type(error).__name__ and "allocate memory" not in str(error):
                raise
            status = 1
            message = (
                "error: out of memory; try --device cpu, or a recipe with a crop or larger voxels"
            )
        except KeyboardInterrupt:
            status, message = 130, "interrupted"
    print(f"dwigeom: {message}", file=sys.stderr)
    return status


def run() -> None:
    """Be the `dwigeom` program."""
    # By default torch's idle threads spin: two runs that share cores then take four times the CPU.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "10000")
    # Linux hands over a large tensor sooner in pages of 2 MB than in pages of 4 kB.
    if os.access("/sys/kernel/mm/transparent_hugepage", os.F_OK):
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    # glibc gives new threads new heaps, which keep what was freed: more with each scan written.
    if "template" in sys.argv[1:2] and platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
    os.environ["MPLBACKEND"] = "agg"  # it writes pictures, and opens no window
    # A scheduler's or a shell's request to stop then tidies up as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    status = main()
    if status == 0 and sys.argv[1] != "train":
        # Every file is closed by now, and taking torch apart would add a third of a second.
        with suppress(OSError):
            sys.stdout.flush()
            os._exit(0)
    sys.exit(status)
