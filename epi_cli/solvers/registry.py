"""The solvers, by name."""

from epi_cli.errors import InputError, quoted, suggest
from epi_cli.progress import Progress
from epi_cli.solvers.dormand_prince import RK45
from epi_cli.solvers.euler_maruyama import EULER_MARUYAMA
from epi_cli.solvers.runge_kutta import EULER, RK4
from epi_cli.solvers.solver import Solver
from epi_cli.spec.schema import SolverSpec

SOLVERS = {solver.name: solver for solver in (RK45, RK4, EULER, EULER_MARUYAMA)}


def solver_named(name: str) -> Solver:
    if name not in SOLVERS:
        raise InputError(
            f"there is no solver {quoted(name)}.",
            suggest(name, SOLVERS, "The solvers are"),
            key=("solver", "method"),
        )
    return SOLVERS[name]


def settle(spec: SolverSpec, default: str, progress: Progress) -> SolverSpec:
    """The settings with the method and the step filled in.

    Another solver's option draws only a warning, so that `--set solver.method=...` is enough to
    switch solvers.
    """
    solver = solver_named(spec.method or default)
    for option in spec.model_dump(exclude_none=True, exclude={"method"}):
        if option not in solver.options:
            progress.warn(f"solver.{option} has no effect on {solver.name}.")
    return spec.model_copy(update={"method": solver.name, "dt": spec.dt or solver.default_dt})
