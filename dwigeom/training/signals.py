"""Putting off a scheduler's request to stop, until a checkpoint has been saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGUSR1") if hasattr(signal, name)]


@contextmanager
def deferred() -> Iterator[list[int]]:
    """Yield the list of the signals that have come. On leaving, the first has its usual effect."""
    caught: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()  # no other can take signals
    usual = {number: signal.getsignal(number) for number in _STOPS if is_main}
    # None is a handler from outside Python, which could not be put back.
    usual = {number: old for number, old in usual.items() if old not in (None, signal.SIG_IGN)}
    for number in usual:
        signal.signal(number, lambda which, _: caught.append(which))
    try:
        yield caught
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
    if caught:
        signal.raise_signal(caught[0])
