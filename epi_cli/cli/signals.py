"""Stopping promptly on SIGINT and SIGTERM."""

import os
import signal
import threading
from types import FrameType

GRACE_SECONDS = 1.5


def _stop(number: int, _frame: FrameType | None) -> None:
    """Unwind, which saves a checkpoint. If some thread is too slow to return, leave without it."""
    timer = threading.Timer(GRACE_SECONDS, os._exit, (128 + number,))
    timer.daemon = True
    timer.start()
    for each in signal.SIGINT, signal.SIGTERM:
        signal.signal(each, signal.SIG_IGN)
    raise KeyboardInterrupt(number)


def answer_signals() -> None:
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, _stop)
