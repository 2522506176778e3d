"""The two kinds of compiled function. Each compiles, or loads from the cache, on first use.

A *kernel* is called from Python and releases the interpreter lock. A *callback* is called from
other compiled code through its address, which is how an engine that was compiled once serves
every model.
"""

import threading
from collections.abc import Callable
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


@cache
def _dispatcher(function: Callable[..., Any]) -> Any:
    dispatcher = numba.njit(nogil=True, no_cfunc_wrapper=True, **OPTIONS)(function)
    dispatcher._cache = MachineCode(function)
    arguments, result = signature_of(function)
    dispatcher.compile(result(*arguments))
    dispatcher.disable_compile()
    return dispatcher


@cache
def _callback(function: Callable[..., Any], relaxed: bool) -> Any:
    options = OPTIONS | ({"fastmath": _RELAXED} if relaxed else {})
    callback = CFunc(function, signature_of(function), {}, options)
    callback._cache = MachineCode(function)
    callback.compile()
    return callback
