"""Simulate and fit compartmental epidemic models described in one YAML file.

The names in `__all__` are the public API. They load on first use, which keeps `epi --help` quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from epi_cli.errors import ComputationError, InputError
    from epi_cli.store.run import Run, open_run
    from epi_cli.workflows.diagnosis.diagnose import diagnose
    from epi_cli.workflows.diagnosis.sensitivity import sensitivity
    from epi_cli.workflows.fitting.fit import fit
    from epi_cli.workflows.forecasting.predict import predict
    from epi_cli.workflows.simulation.optimize import optimize
    from epi_cli.workflows.simulation.simulate import simulate
    from epi_cli.workflows.variants.compare_variants import compare_variants

__all__ = [
    "ComputationError",
    "InputError",
    "Run",
    "compare_variants",
    "diagnose",
    "fit",
    "open_run",
    "optimize",
    "predict",
    "sensitivity",
    "simulate",
]

_HOMES = {
    "ComputationError": "errors",
    "InputError": "errors",
    "Run": "store.run",
    "compare_variants": "workflows.variants.compare_variants",
    "diagnose": "workflows.diagnosis.diagnose",
    "fit": "workflows.fitting.fit",
    "open_run": "store.run",
    "optimize": "workflows.simulation.optimize",
    "predict": "workflows.forecasting.predict",
    "sensitivity": "workflows.diagnosis.sensitivity",
    "simulate": "workflows.simulation.simulate",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
