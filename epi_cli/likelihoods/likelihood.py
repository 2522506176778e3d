"""What a likelihood must provide."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from epi_cli.arrays import Floats, IntPointer, Pointer
from epi_cli.data.dataset import Dataset
from epi_cli.model.law import Law
from epi_cli.progress import Progress
from epi_cli.solvers.system import System
from epi_cli.spec.schema import SolverSpec


class Problem(NamedTuple):
    """What a likelihood is given to bind."""

    system: System
    solver: SolverSpec
    """As the config has it, with the method filled in."""
    dataset: Dataset
    progress: Progress


@dataclass(frozen=True)
class Binding:
    """A likelihood that has accepted a model and its data."""

    solver: SolverSpec
    """With every default filled in."""
    dataset: Dataset
    """The series that are fitted, with NaN for any value that is not."""
    laws: Mapping[str, Law | None]
    """How each series arises from the state. None means that it is a column of the state."""
    terms: tuple[str, ...]
    """The names of the columns of the record's `pointwise`."""
    compile: Callable[[], Any]
    """Makes the record that `log_likelihood` unpacks.

    Its `pointwise` holds, after a call, the log likelihood of each row and term, or NaN for none.
    """
    first_state: Floats | None = None
    """The state at the start, if the data give it in place of `initial`."""


@dataclass(frozen=True)
class Likelihood:
    name: str
    solvers: tuple[str, ...]
    """Those that it goes with. The first is its default."""
    bind: Callable[[Problem], Binding]
    """Checks the data and compiles nothing."""
    log_likelihood: Callable[[IntPointer, Pointer, Pointer, int], float]
    """Takes (context, values, values_bar, wants_gradient), and is compiled."""
    has_step_error: bool = False
    """Whether `solver.dt` only approximates, so that halving it should change nothing."""
