"""Stopping promptly on SIGINT and SIGTERM.

The first signal raises KeyboardInterrupt in the main thread, which saves a checkpoint and closes
the run folder as it unwinds. Compiled code cannot be interrupted, though: the main thread may be in
it, or waiting for a thread that is. So a watchdog thread ends the process after a grace period.
"""

import os
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

GRACE_SECONDS = 1.5
LAST_STEPS_SECONDS = 0.4

_SIGNALS = signal.SIGINT, signal.SIGTERM
_last_steps: list[Callable[[], None]] = []


@contextmanager
def before_forced_exit(step: Callable[[], None]) -> Iterator[None]:
    """If the watchdog ends the process within this block, it calls `step` first, innermost first."""
    _last_steps.append(step)
    try:
        yield
    finally:
        _last_steps.remove(step)


def _take_last_steps() -> None:
    for step in _last_steps[::-1]:
        step()


def _watch(wakeups: socket.socket) -> None:
    number = 0
    while number not in _SIGNALS:
        number = wakeups.recv(1)[0]
    time.sleep(GRACE_SECONDS)
    try:
        # In a thread of their own, since a stalled disk or a full pipe must not prevent the exit.
        steps = threading.Thread(target=_take_last_steps, daemon=True)
        steps.start()
        steps.join(LAST_STEPS_SECONDS)
    finally:
        os._exit(128 + number)


@contextmanager
def answering_signals() -> Iterator[None]:
    """Install the handlers and the watchdog for good. After a signal, exit with 128 + its number."""
    received = []

    def unwind(number: int, _frame: FrameType | None) -> None:
        for each in _SIGNALS:
            signal.signal(each, signal.SIG_IGN)
        received.append(number)
        raise KeyboardInterrupt

    # Python writes a signal's number to this socket at once, even while no handler can run.
    wakeups, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())
    threading.Thread(target=_watch, args=(wakeups,), daemon=True).start()
    for number in _SIGNALS:
        signal.signal(number, unwind)
    try:
        yield
    finally:
        if received:
            raise SystemExit(128 + received[0])
