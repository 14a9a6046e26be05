"""How dwigeom speaks about its input."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_RECORDS: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())


class InputError(ValueError):
    """The input cannot be used. The message names the file, where there is one, and the cause."""


class InputWarning(UserWarning):
    """The input was used, but in a way that its owner should know about."""


@contextmanager
def recording() -> Iterator[list[str]]:
    """Yield a list that also gets this thread's warnings, so that a result can carry them."""
    record: list[str] = []
    token = _RECORDS.set((*_RECORDS.get(), record))
    try:
        yield record
    finally:
        _RECORDS.reset(token)


def warn(message: str) -> None:
    for record in _RECORDS.get():
        record.append(message)
    warnings.warn(message, InputWarning, stacklevel=3)


def refuse_doubtful(name: object, doubts: Sequence[str], allowed: bool) -> None:
    """Refuse a result about which there are `doubts`, unless it was asked for all the same."""
    if doubts and not allowed:
        raise InputError(f"{name}: {'; '.join(doubts)}. To have it anyway, pass --allow-doubtful")
    for doubt in doubts:
        warn(f"{name}: {doubt}")


@contextmanager
def naming_damage(path: object, kind: str, *others: Any) -> Iterator[None]:
    """Turn a failure to read a file of a `kind` into an `InputError`, but let `others` pass.

    No library that parses our files has one class for all that damage makes it raise.
    """
    try:
        yield
    except (InputError, MemoryError, Warning, *others):
        raise
    except PermissionError as error:
        raise InputError(f"{error.filename}: no permission to read it") from error
    except Exception as error:
        raise InputError(
            f"{path}: is truncated, damaged or not {kind}; "
            f"copy or convert it again ({str(error)[:200]})"
        ) from error
