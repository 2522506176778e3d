"""What a solver must provide."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from epi_cli.arrays import Floats, IntPointer, Pointer
from epi_cli.solvers.streams import Stream
from epi_cli.solvers.system import Dynamics, System
from epi_cli.spec.schema import SolverSpec


class Setting(NamedTuple):
    """What a solver is given to prepare from."""

    system: System
    spec: SolverSpec
    times: Floats
    dynamics: Dynamics
    stream: Stream


@dataclass(frozen=True)
class Solver:
    name: str
    run: Callable[[IntPointer, Pointer, int, int, Pointer], float]
    """Takes (context, values, first, last, path), is compiled, and returns a status.

    `path` has a row for each output time from number `first` to number `last`. The first row holds
    the state to start from. Each other row gets the compartments, then each transition's count
    since the row before.
    """
    prepare: Callable[[Setting], Any]
    """Makes the record that `run` unpacks from its context."""
    options: tuple[str, ...]
    """The keys under `solver` that it reads."""
    default_dt: float | None = None
    is_stochastic: bool = False
