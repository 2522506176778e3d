"""The two kinds of compiled function. Each compiles, or loads from the cache, on first use.

A *kernel* is called from Python and releases the interpreter lock. A *callback* is called from
other compiled code through its address, which is how an engine that was compiled once serves
every model.
"""

import inspect
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import numba
from numba.core.ccallback import CFunc

from epi_cli.compiler.cache import MachineCode
from epi_cli.compiler.signatures import signature_of
from epi_cli.jit import OPTIONS

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Fused and reciprocal arithmetic. NaN and inf keep their meaning: callers rely on seeing them.
_RELAXED = {"contract", "arcp", "nsz"}
_lock = threading.RLock()
COMPILED_ELSEWHERE: dict[Callable[..., Any], Future[None]] = {}
"""The functions that `ahead.py` has given to other processes."""


def kernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compile a fully annotated function for calls from Python."""

    @wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        with _lock:
            compiled: Callable[Arguments, Result] = _dispatcher(function)
        return compiled(*arguments, **named)

    return call


def address_of(function: Callable[..., Any], *, relaxed: bool = False) -> int:
    """Compile a fully annotated function as a callback. `relaxed` allows faster rounding."""
    with _lock:
        return int(_callback(function, relaxed).address)


def source_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel's function as it was written; or a callback as it is."""
    written: Callable[..., Any] = inspect.unwrap(function)
    return written


def compile_now(function: Callable[..., Any]) -> None:
    """Compile a kernel or a callback without calling it."""
    if (written := source_function(function)) is function:
        address_of(function)
    else:
        _dispatcher(written)


def _wait_if_begun(function: Callable[..., Any]) -> None:
    """Let another process finish a function that it has begun. If it has not begun, it never will."""
    future = COMPILED_ELSEWHERE.pop(function, None)
    if future and not future.cancel():
        future.result()


@cache
def _dispatcher(function: Callable[..., Any]) -> Any:
    _wait_if_begun(function)
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **OPTIONS)(function)
    dispatcher._cache = MachineCode(function)
    arguments, result = signature_of(function)
    dispatcher.compile(result(*arguments))
    dispatcher.disable_compile()
    return dispatcher


@cache
def _callback(function: Callable[..., Any], relaxed: bool) -> Any:
    _wait_if_begun(function)
    options = OPTIONS | ({"fastmath": _RELAXED} if relaxed else {})
    callback = CFunc(function, signature_of(function), {}, options)
    callback._cache = MachineCode(function)
    callback.compile()
    return callback
