"""Drawing a run's figures in a process of their own.

Importing matplotlib takes longer than most fits, and it draws on one core. So the `epi` command starts
this process first. It makes ready while the command computes, and is then sent the run's folder. It is
only a shortcut: if it fails in any way, the command draws the figures itself, and so meets the error.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from epi_cli.parallel import start_module

MAX_WORKERS = 4
_DONE = b"done"
_waiting: list["subprocess.Popen[bytes]"] = []


@contextmanager
def drawing_process(jobs: int) -> Iterator[None]:
    """Keep a process ready for the first `draw_run` in this block, if there is a core for it."""
    with ExitStack() as stack:
        stack.callback(_waiting.clear)
        if jobs > 1:
            with suppress(OSError):
                workers = str(min(jobs, MAX_WORKERS))
                _waiting.append(stack.enter_context(start_module(__name__, workers)))
        yield


def draw_run(folder: Path) -> None:
    """Draw every figure of a run: by the waiting process if there is one, or else here."""
    if _waiting and _waiting.pop().communicate(os.fsencode(folder.absolute()))[0] == _DONE:
        return
    from epi_cli.report.figures import draw_figures
    from epi_cli.store.run import Run

    draw_figures(Run(folder))


def _serve(workers: int) -> None:
    """The process itself. Its input ends without a folder if the command has gone."""
    import gc

    gc.disable()  # It makes many lasting objects, and does not live long.
    from epi_cli.report.figures import draw_in_forks, warm_up
    from epi_cli.store.run import Run

    warm_up()
    if folder := sys.stdin.buffer.read():
        gc.freeze()
        gc.enable()
        if draw_in_forks(Run(Path(os.fsdecode(folder))), workers):
            os.write(sys.stdout.fileno(), _DONE)
    os._exit(0)


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
