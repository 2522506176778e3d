"""What a solver must provide."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from epi_cli.arrays import Floats, IntPointer, Pointer
from epi_cli.errors import InputError
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.solvers.streams import Stream
from epi_cli.solvers.system import Dynamics, System
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.schema import SolverSpec
from epi_cli.spec.tree import is_number

MAX_INDIVIDUALS = 100_000_000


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
    counts_whole_people: bool = False
    advance_swarm: Callable[..., float] | None = None
    """Takes (context, values, output, swarm, work), and moves a group of particles to the next output."""
    check: Callable[[Model, Progress], object] = lambda _model, _progress: None
    """Refuses a model that the solver cannot run."""


def headcount(model: Model, solver: str) -> int:
    """The number of people, for a solver that follows each of them."""
    size = evaluate(model.total) if is_number(model.total) else model.population
    if not model.is_closed or model.introductions or size is None or size > MAX_INDIVIDUALS:
        raise InputError(
            f"{solver} follows a fixed set of up to {MAX_INDIVIDUALS:,} people, with no inflow, "
            "outflow or introduction.",
            "Use gillespie, which has no such limits.",
            key=("solver", "method"),
        )
    return round(float(size))
