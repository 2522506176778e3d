"""What a likelihood must provide.

A fit calls `Likelihood.bind` to check the data, then `Binding.compile` to make the record, and then
`Likelihood.log_likelihood` from compiled code, millions of times. `tests/likelihoods/euler_steps.py` is
a small one to copy.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntPointer, Pointer
from epi_cli.data.dataset import Dataset
from epi_cli.data.inputs.records import Inputs
from epi_cli.likelihoods.filter.building import FilterPlan
from epi_cli.model.distribution import Distribution
from epi_cli.model.shapes import Window
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.solvers.system import System
from epi_cli.spec.schema.fit import FitSpec
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.schema.solver import SolverSpec


class Problem(NamedTuple):
    """What a likelihood is given to bind."""

    system: System
    solver: SolverSpec
    """The config's `solver` section, with the method filled in."""
    dataset: Dataset
    """The rows to fit, with every series that was read."""
    progress: Progress
    """Takes the likelihood's warnings."""
    fit: FitSpec


class Evaluation(NamedTuple):
    """A log likelihood at one point, and its Monte Carlo standard error."""

    log_likelihood: float
    error: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Binding:
    """A likelihood that has accepted a model and its data. Only the first five fields are required."""

    solver: SolverSpec
    """The solver's settings, with every default filled in by `resolve_solver`."""
    dataset: Dataset
    """The series that are fitted, with NaN for any value that is not."""
    distributions: Mapping[str, Distribution | None]
    """By series, the distribution from which replicates and forecasts of it are drawn.

    None means that the series is itself a compartment or a transition's count. A forecast runs the solver
    and then adds this noise row by row, so any noise that builds up over time must be the solver's.
    """
    terms: tuple[str, ...]
    """The names of the columns of the record's `pointwise`. Usually they are the series."""
    compile: Callable[[], Any]
    """Makes the *record*: the NamedTuple of arrays and numbers that `log_likelihood` unpacks.

    It must have a matrix called `pointwise`, (rows of `dataset`, terms), that starts as NaN. Each call
    of `log_likelihood` writes there the log likelihood of every value that it scores. With `path_times`
    it also needs `random`, a random stream's state, and if `is_estimated`, `lost` (see `particle.py`).
    """
    first_state: Floats | None = None
    """The state at the start, if the data give it in place of `initial`."""
    known_paths: Callable[[Floats], tuple[Floats, Floats]] | None = None
    """Where the data give the state: from draws, the times and the paths (draws, times, path width).

    Forecasts start from the end of these. With `replicate`, they are also the fit's trajectories.
    """
    replicate: Callable[[Floats, np.random.Generator], dict[str, Floats]] | None = None
    """From draws, each series (draws, rows) drawn again, every row given the observed ones before it.

    Without this, posterior predictive replicates come from simulating whole paths. So a likelihood that
    conditions on earlier rows needs this or `one_step`, or `epi diagnose` will find patterns in its
    residuals that are not there.
    """
    one_step: Callable[[Floats, np.random.Generator], dict[str, Floats]] | None = None
    """The same as `replicate`, but used only for residuals. Whole paths are still what is reported."""
    path_times: Floats | None = None
    """If the record draws the latent states into a matrix called `path`, the times of its rows.

    Its columns are the compartments and the transitions' counts. A filter follows them with a filtered
    draw of the same, and perhaps with the share of each series' variance that is process noise.
    """
    attach: Callable[[Any], tuple[Any, object]] = lambda record: (record, None)
    """Completes one thread's copy of the record with what cannot be copied, such as a solver's context.

    It returns the record, and any objects that must be kept alive for as long as that is used.
    """
    filter: Callable[[], FilterPlan] | None = None
    """For a particle filter: its plan, from which `evaluate` and `if2` run it on several threads."""
    evaluate: Callable[[Floats, int], Evaluation] | None = None
    """From a vector of values and a seed, the likelihood with its latent variables summed out.

    Without this, `fit.method: evaluate` calls `log_likelihood` once.
    """
    conjugate: Callable[[], tuple[Floats, Floats] | None] = lambda: None
    """The shapes and rates of the estimated parameters' posteriors, if those are independent gammas."""
    contrasts: tuple[tuple[int, int, int], ...] = ()
    swaps: tuple[tuple[int, int, int], ...] = ()
    """The density's `contrasts` and `swaps`, by the numbers of the estimated parameters."""


@dataclass(frozen=True, kw_only=True)
class Likelihood:
    """One way for a model to meet data. Only the first four fields are required."""

    name: str
    """What users write for `fit.likelihood`."""
    solvers: tuple[str, ...]
    """The solvers that this likelihood can use. The first is its default."""
    bind: Callable[[Problem], Binding]
    """Checks the model and the data, raising `InputError` if they do not suit. It compiles nothing."""
    log_likelihood: Callable[[IntPointer, Pointer, Pointer, int], float]
    """A function of (context, values, values_bar, flags), annotated in full. It will be compiled.

    It unpacks the binding's record from `context`, and reads every number from `values` by its slot
    (see `compiler/layout.py`). Under the flag `GRADIENT` it *adds* its derivative by each value to
    `values_bar`. It returns -inf where the values are impossible.
    """
    methods: tuple[str, ...] = ("nuts", "tempering", "metropolis", "map", "laplace")
    """The fitting methods that this likelihood can use. `auto` is the first that applies. All can
    also use `evaluate`."""
    has_gradient: bool = True
    has_step_error: bool = False
    """Whether `solver.dt` is only an approximation, so that halving it should change nothing."""
    steps_by_row: bool = False
    """Whether each row of data is one step of the solver.

    A jump at an estimated time is then blurred over a row, and a backtest drops rows known only in part.
    """
    is_stepwise: bool = False
    """Whether each row's term is conditional on the rows before it. PSIS-LOO compares like with like."""
    is_estimated: bool = False
    """Whether the likelihood is a noisy estimate, whose precision `fit.particles` sets."""
    sees_counts: bool = False
    """Whether the series are the transitions' own counts, so that `observe` overdisperses the steps."""
    takes_dimensions: bool = False
    takes_delays: bool = False
    """Whether the likelihood can follow `delayed(...)`, and counts that are still being reported."""
    takes_endemic: bool = False
    """Whether the likelihood reads the first state from `System.initial_slots` alone."""
    takes_jumps: bool = False
    """Whether the likelihood can follow introductions and restarts."""
    takes_policies: bool = False
    takes_shares: bool = False
    """Whether the likelihood can score a series across a dimension, given its total."""
    takes_noise: bool = False
    """Whether the likelihood allows for `noise` on rates, or its solvers say that they ignore it."""
    events: Callable[[Model], str] | None = None
    """For data that are exact times of events, gives the name of their transition."""
    hidden: tuple[str, ...] = ()
    """The names of the record's latent variables, which `REFRESH` updates and checkpoints save."""
    sweeps_per_path: int = 1
    """The number of refreshes after which a latent path no longer depends on the one before."""
    custom_model: Callable[[Spec, Inputs, Window], Model] | None = None
    """Makes the model, if that is not the config's as it stands. Its `observations` are of one step."""
