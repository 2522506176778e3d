"""The decorator for functions that compiled code calls directly."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives inf or NaN, which callers test for. Compiled code allocates nothing, so it
# goes without numba's reference counting: that shortens both compiling and every call.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}


def helper(function: Function) -> Function:
    """Let compiled code call `function`. From Python it stays an ordinary function."""
    return cast(Function, register_jitable(forceinline=True, **OPTIONS)(function))
