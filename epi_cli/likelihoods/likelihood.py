"""What a likelihood must provide."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntPointer, Pointer
from epi_cli.data.dataset import Dataset
from epi_cli.model.distribution import Distribution
from epi_cli.model.shapes import Window
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.solvers.system import System
from epi_cli.spec.schema import FitSpec, SolverSpec, Spec


class Problem(NamedTuple):
    """What a likelihood is given to bind."""

    system: System
    solver: SolverSpec
    """As the config has it, with the method filled in."""
    dataset: Dataset
    progress: Progress
    fit: FitSpec


@dataclass(frozen=True)
class Binding:
    """A likelihood that has accepted a model and its data."""

    solver: SolverSpec
    """With every default filled in."""
    dataset: Dataset
    """The series that are fitted, with NaN for any value that is not."""
    distributions: Mapping[str, Distribution | None]
    """How each series arises from the state. None means that it is a column of the state."""
    terms: tuple[str, ...]
    """The names of the columns of the record's `pointwise`."""
    compile: Callable[[], Any]
    """Makes the record that `log_likelihood` unpacks.

    Its `pointwise` holds, after a call, the log likelihood of each row and term, or NaN for none.
    """
    first_state: Floats | None = None
    """The state at the start, if the data give it in place of `initial`."""
    known_paths: Callable[[Floats], tuple[Floats, Floats]] | None = None
    """Where the data give the state: from draws, the times and the paths through them."""
    replicate: Callable[[Floats, np.random.Generator], dict[str, Floats]] | None = None
    """From draws, each row again given the rows before it. Otherwise whole paths are simulated."""
    path_times: Floats | None = None
    """If the record reconstructs a hidden `path`, the times of its rows.

    A filter follows that path's columns with a filtered draw, and perhaps with the share of each
    series' variance that is process noise.
    """
    attach: Callable[[Any], tuple[Any, object]] = lambda record: (record, None)
    """Completes a thread's copy of the record with what cannot be copied, and what keeps that alive."""
    one_step: Callable[[Floats, np.random.Generator], dict[str, Floats]] | None = None
    """Like `replicate`, for checking residuals where whole paths are what is reported."""
    conjugate: Callable[[], tuple[Floats, Floats] | None] = lambda: None
    """The shapes and rates of the unknowns' posteriors, if those are independent gammas."""


@dataclass(frozen=True)
class Likelihood:
    name: str
    solvers: tuple[str, ...]
    """Those that it goes with. The first is its default."""
    bind: Callable[[Problem], Binding]
    """Checks the data and compiles nothing."""
    log_likelihood: Callable[[IntPointer, Pointer, Pointer, int], float]
    """Takes (context, values, values_bar, flags), and is compiled."""
    methods: tuple[str, ...] = ("nuts", "metropolis", "map")
    """Those that it goes with. `auto` is the first that applies."""
    has_step_error: bool = False
    """Whether `solver.dt` only approximates, so that halving it should change nothing."""
    steps_by_row: bool = False
    """Whether each row of data is one step of the solver."""
    sees_counts: bool = False
    """Whether the series are the transitions' own counts, so that `observe` widens the steps."""
    events: Callable[[Model], str] | None = None
    """For data that are exact times of events, the name of their transition."""
    hidden: tuple[str, ...] = ()
    """The record's arrays that are part of a chain's state."""
    sweeps_per_path: int = 1
    """Refreshes after which a hidden path no longer depends on the one before."""
    takes_jumps: bool = False
    """Whether it can follow introductions and restarts."""
    own_model: Callable[[Spec, Window], Model] | None = None
    """Makes the model, if that is not the config's as it stands. Its `observations` are of one step."""
    has_gradient: bool = True
    is_estimated: bool = False
    """Whether the likelihood is a noisy estimate, whose precision `fit.particles` sets."""
    is_stepwise: bool = False
    """Whether each row's term is conditional on the rows before it."""
