"""The disk cache of generated source and machine code.

Each function has one file, named by a hash of everything that its machine code depends on and
written by renaming. So processes need no lock, and no entry can go stale, which numba's own cache
does not promise when a function calls one from another file. The cache is only ever a shortcut:
if it cannot be read or written, the code is compiled again.
"""

import hashlib
import inspect
import linecache
import os
import pickle
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from epi_cli.folders import atomic_write, cache_folder

_PACKAGE_PARENT = Path(__file__).parents[2]
_IMPORT = re.compile(
    r"^(?:from (epi_cli[\w.]*) import (\([^)]*|.*)|import (epi_cli[\w.]*))", re.MULTILINE
)


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def _write(path: Path, content: bytes) -> None:
    with suppress(OSError), atomic_write(path) as temporary:
        temporary.write_bytes(content)


def is_cache_writable() -> bool:
    folder = cache_folder() / "compiled"
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    return os.access(folder, os.W_OK)


def load_generated(kind: str, source: str) -> ModuleType:
    """Generated source as a module. A copy goes into the cache for people to read."""
    name = f"epi_{kind}_{_digest(source)}"
    if name not in sys.modules:
        path = cache_folder() / "generated" / f"{name}.py"
        if not linecache.getlines(str(path)):
            _write(path, source.encode())
        linecache.cache[str(path)] = (len(source), None, source.splitlines(True), str(path))
        module = ModuleType(name)
        module.__file__ = str(path)
        exec(compile(source, path, "exec"), module.__dict__)
        sys.modules[name] = module
    return sys.modules[name]


@cache
def _digest_and_imports(source: str) -> tuple[str, list[str]]:
    modules = []
    for origin, names, whole in _IMPORT.findall(source):
        modules.append(origin or whole)
        if (folder := _PACKAGE_PARENT.joinpath(*origin.split("."))).is_dir():
            inner = (
                name for name in re.findall(r"\w+", names) if (folder / f"{name}.py").is_file()
            )
            modules += (f"{origin}.{name}" for name in inner)
    return hashlib.sha256(source.encode()).hexdigest(), modules


@cache
def _package_source(module: str) -> str:
    path = _PACKAGE_PARENT.joinpath(*module.split("."))
    return (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_text("utf-8")


def _sources_behind(function: Callable[..., Any]) -> list[str]:
    """Digests of the function's file, and of each file of the package that it imports at any remove."""
    digest, imports = _digest_and_imports("".join(linecache.getlines(inspect.getfile(function))))
    digests, pending = {"": digest}, ["epi_cli.compiler.native", *imports]
    while pending:
        if (module := pending.pop()) not in digests:
            digests[module], imports = _digest_and_imports(_package_source(module))
            pending += imports
    return list(digests.values())


class MachineCode:
    """One function's cache entry, with the interface that numba's dispatchers expect."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.cache_path = cache_folder() / "compiled"
        self.name = f"{function.__module__}.{function.__name__}"
        self.sources = _sources_behind(function)

    def _path(self, codegen: Any) -> Path:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        key = _digest(self.sources, versions, codegen.magic_tuple(), numba.config.BOUNDSCHECK)
        return self.cache_path / f"{self.name}.{key}"

    def is_cached(self) -> bool:
        return os.access(self._path(cpu_target.target_context.codegen()), os.R_OK)

    def load_overload(self, _signature: Any, context: Any) -> Any:
        try:
            content = self._path(context.codegen()).read_bytes()
        except OSError:
            return None
        checksum, payload = content[:32], content[32:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        # numba's own cache loads the whole compiler here, which takes a third of a second. Finished code
        # needs only its runtime, and only if it calls that.
        if b"NRT_" in payload:
            rtsys.initialize(context)
        return CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, _signature: Any, result: Any) -> None:
        assert not result.library.has_dynamic_globals, f"{self.name} cannot be cached"
        payload = dumps(result._reduce())
        _write(self._path(result.codegen), hashlib.sha256(payload).digest() + payload)
