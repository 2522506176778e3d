"""What a solver must provide."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from epi_cli.arrays import Floats, Integers, IntPointer, Pointer
from epi_cli.errors import InputError
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.rng.streams import Stream
from epi_cli.solvers.system import Dynamics, System
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.schema.solver import SolverSpec
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import is_number

MAX_INDIVIDUALS = 100_000_000


class SolverInputs(NamedTuple):
    """What a solver is given to prepare from."""

    system: System
    spec: SolverSpec
    times: Floats
    """The output times."""
    dynamics: Dynamics
    stream: Stream


BlockRunner = Callable[[Floats, Integers, Floats], int]
"""A function of (values, seeds, paths) that fills a block of paths, as `paths.runner._run_block` does."""


class InLanes(NamedTuple):
    """A solver's faster way to run several paths at once, for the models that it suits."""

    suits: Callable[[Model], bool]
    prepare: Callable[[SolverInputs], BlockRunner]


@dataclass(frozen=True, kw_only=True)
class Solver:
    """One way for a model to move in time."""

    name: str
    """What users write for `solver.method`."""
    run: Callable[[IntPointer, Pointer, int, int, Pointer], float]
    """A function of (context, values, first, last, path) that returns a status. It will be compiled.

    `path` has a row for each output time from number `first` to number `last`. The first row holds
    the state to start from. Each other row gets the compartments, then each transition's count
    since the row before.
    """
    prepare: Callable[[SolverInputs], Any]
    """Makes the record that `run` unpacks from its context."""
    options: tuple[str, ...]
    """The keys under `solver` that this solver reads."""
    default_dt: float | None = None
    """The longest step that is taken if the config gives none, in `time.unit`."""
    is_stochastic: bool = False
    prepare_mean: Callable[[SolverInputs], Any] | None = None
    """For random fixed steps: `prepare` for steps that move their expected counts."""
    has_integer_counts: bool = False
    takes_dimensions: bool = False
    takes_delayed_rates: bool = False
    """Whether the solver can take a rate as constant for part of a day and still be what it claims."""
    takes_noise: bool = False
    """Whether the solver draws the `noise` on transitions' rates."""
    advance_group: Callable[..., float] | None = None
    """Optional, for a faster particle filter: moves many particles at once. See `groups/steps.py`."""
    in_lanes: InLanes | None = None
    with_fixed_steps: "Solver | None" = None
    """For an adaptive solver, what takes its place in a fit, or where the config gives a `dt`."""
    check: Callable[[Model, Progress], object] = lambda _model, _progress: None
    """Refuses a model that the solver cannot run."""

    def default_step(self, timeline: Timeline) -> float | None:
        """`default_dt` in days."""
        return self.default_dt and self.default_dt * timeline.unit_days


def headcount(model: Model, solver: str) -> int:
    """The number of people, for a solver that follows each of them."""
    size = evaluate(model.total) if is_number(model.total) else model.population
    if not model.is_closed or model.events or size is None or size > MAX_INDIVIDUALS:
        raise InputError(
            f"{solver} follows a fixed set of up to {MAX_INDIVIDUALS:,} people, with no inflow, "
            "outflow or introduction.",
            "Use gillespie, which has no such limits.",
            key=("solver", "method"),
        )
    return round(float(size))
