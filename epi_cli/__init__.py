"""Simulate and fit compartmental epidemic models described in one YAML file.

The names in `__all__` are the public API. They load on first use, which keeps `epi --help` quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from epi_cli.api.commands import (
        combine,
        compare_variants,
        diagnose,
        fit,
        optimize,
        predict,
        resume,
        score,
        sensitivity,
        simulate,
        sweep,
    )
    from epi_cli.api.runs import Run, open_run
    from epi_cli.api.starting import check, init
    from epi_cli.errors import ComputationError, EpiWarning, InputError

__all__ = [
    "ComputationError",
    "EpiWarning",
    "InputError",
    "Run",
    "check",
    "combine",
    "compare_variants",
    "diagnose",
    "fit",
    "init",
    "open_run",
    "optimize",
    "predict",
    "resume",
    "score",
    "sensitivity",
    "simulate",
    "sweep",
]

_MODULES = ("errors", "api.runs", "api.commands", "api.starting")
"""Where those are, from the quickest to import."""


def __getattr__(name: str) -> Any:
    if name in __all__:
        for module in _MODULES:
            if found := getattr(import_module(f"{__name__}.{module}"), name, None):
                return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
