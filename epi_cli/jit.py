"""The decorator for functions that compiled code calls directly.

numba's own `register_jitable` optimises each such function and makes machine code of it, and then does
both again in every caller up to the kernel. Here only the kernel gets machine code, which takes a third
off the time to compile.
"""

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

Function = TypeVar("Function", bound=Callable[..., Any])

# Division by zero gives inf or NaN, which callers test for. Compiled code allocates nothing, so it
# goes without numba's reference counting: that shortens both compiling and every call.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}


class _InlineLibrary(JITCodeLibrary):  # type: ignore[misc]
    """LLVM's code for a function that is only ever inlined."""

    def _optimize_functions(self, module: Any) -> None:
        """Only tidy them, since they are optimised where they end up."""
        module.data_layout = self._codegen._data_layout
        for function in module.functions:
            if not function.is_declaration:
                passes, builder = self._codegen._function_pass_manager(opt=1)
                passes.run(function, builder)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@cache
def _compiled(function: Callable[..., Any], arguments: tuple[Any, ...], fastmath: Any) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.forceinline = True
    flags.error_model, flags.nrt, flags.fastmath = (
        OPTIONS["error_model"],
        OPTIONS["_nrt"],
        set(fastmath),
    )
    typing, target = cpu_target.typing_context, cpu_target.target_context
    library = _InlineLibrary(target.codegen(), function.__name__)
    return compiler.compile_internal(typing, target, library, function, arguments, None, flags, {})


def _for_caller(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """The function compiled for these types, and with the rounding that its caller is allowed."""
    return _compiled(function, arguments, frozenset(ConfigStack().top().fastmath.flags))


def helper(function: Function) -> Function:
    """Let compiled code call `function`. From Python it stays an ordinary function."""

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, given: Any, named: Any) -> Any:
            parameters = inspect.signature(function)
            arguments = tuple(map(types.unliteral, parameters.bind(*given, **named).args))
            return _for_caller(function, arguments).signature.replace(pysig=parameters)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        compiled = _for_caller(function, signature.args)
        context.add_linking_libs([compiled.library])
        return context.call_internal(builder, compiled.fndesc, signature, arguments)

    infer_global(function, types.Function(Typing))
    lower_builtin(function, types.VarArg(types.Any))(generate)
    return function
