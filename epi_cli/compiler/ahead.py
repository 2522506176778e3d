"""Compiling on the other cores what a command will need later.

numba compiles one function at a time, so the work goes to other processes, which hand it back through the
cache. It is only a shortcut: whatever they have not begun or fail at, the command compiles itself.
"""

import gc
import os
import pkgutil
import queue
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from subprocess import Popen
from typing import Any

from epi_cli.compiler.cache import MachineCode, is_cache_writable
from epi_cli.compiler.native import COMPILED_ELSEWHERE, compile_now, source_function
from epi_cli.parallel import start_module


@contextmanager
def compiling_ahead(functions: Sequence[Callable[..., Any]], jobs: int) -> Iterator[None]:
    """Within this block, compile those of the package's kernels and callbacks that are not yet cached."""
    missing = [
        each for each in map(source_function, functions) if not MachineCode(each).is_cached()
    ]
    count = min(jobs - 1, len(missing))
    if count < 1 or not is_cache_writable():
        yield
        return
    idle: queue.SimpleQueue[Popen[bytes]] = queue.SimpleQueue()
    with ExitStack() as stack:
        threads = stack.enter_context(ThreadPoolExecutor(count))
        with suppress(OSError):
            for _ in range(count):
                idle.put(stack.enter_context(start_module(__name__)))
        if not idle.empty():
            for function in missing:
                COMPILED_ELSEWHERE[function] = threads.submit(_have_compiled, function, idle)
                stack.callback(COMPILED_ELSEWHERE[function].cancel)
        yield


def _have_compiled(function: Callable[..., Any], idle: "queue.SimpleQueue[Popen[bytes]]") -> None:
    process = idle.get()
    assert process.stdin is not None
    assert process.stdout is not None
    with suppress(OSError, ValueError):  # The process has ended, or its pipes are closed.
        process.stdin.write(f"{function.__module__}:{function.__name__}\n".encode())
        process.stdout.readline()
    idle.put(process)


def _serve() -> None:
    """The process itself. It compiles the function that each line names, and answers with a line."""
    gc.disable()  # It makes many lasting objects, and does not live long.
    for line in sys.stdin:
        compile_now(pkgutil.resolve_name(line.strip()))
        print(flush=True)
    os._exit(0)


if __name__ == "__main__":
    _serve()
