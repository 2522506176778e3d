"""The solvers, by name."""

from epi_cli.errors import InputError, listing, quoted, suggest
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.solvers.count_steps import BINOMIAL, POISSON
from epi_cli.solvers.dormand_prince import RK45
from epi_cli.solvers.euler_maruyama import EULER_MARUYAMA
from epi_cli.solvers.gillespie import GILLESPIE
from epi_cli.solvers.network import NETWORK
from epi_cli.solvers.parts.initial import refuse_fractions
from epi_cli.solvers.reed_frost import REED_FROST
from epi_cli.solvers.rosenbrock import ROSENBROCK
from epi_cli.solvers.runge_kutta import EULER, RK4
from epi_cli.solvers.sellke import SELLKE
from epi_cli.solvers.solver import Solver
from epi_cli.solvers.stiffness import is_stiff_for_adaptive_steps
from epi_cli.solvers.tau_leap import TAU_LEAP
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.schema.solver import SolverSpec

_ALL = (
    RK45,
    RK4,
    EULER,
    ROSENBROCK,
    EULER_MARUYAMA,
    GILLESPIE,
    TAU_LEAP,
    BINOMIAL,
    POISSON,
    REED_FROST,
    SELLKE,
    NETWORK,
)
SOLVERS = {solver.name: solver for solver in _ALL}


def solver_named(name: str) -> Solver:
    if name not in SOLVERS:
        raise InputError(
            f"there is no solver {quoted(name)}.",
            suggest(name, SOLVERS, "The solvers are"),
            key=("solver", "method"),
        )
    return SOLVERS[name]


def _check_noise(solver: Solver, model: Model, progress: Progress) -> None:
    """An ODE leaves out all chance, so it may leave out this too. Another solver would mislead."""
    if not model.noisy or solver.takes_noise:
        return
    name = base_name(model.noisy[0].name)
    if solver.is_stochastic:
        raise InputError(
            f"{solver.name} cannot draw the noise on the rate of {name}.",
            f"Use {listing(each.name for each in _ALL if each.takes_noise)}; or remove `noise`.",
            key=("solver", "method"),
        )
    progress.warn(
        "noise-ignored",
        f"{solver.name} is deterministic, so it ignores the noise on the rate of {name}.",
    )


def _check_delayed_rates(solver: Solver, model: Model) -> None:
    if model.delayed_rates and not solver.takes_delayed_rates:
        raise InputError(
            f"{solver.name} cannot follow {model.delayed_rates[0].text} in a rate.",
            f"Use {listing(each.name for each in _ALL if each.takes_delayed_rates)}; or write the delay "
            "with `model.stages`.",
            key=("solver", "method"),
        )
    if solver.is_stochastic and model.delayed_exits:
        transition = model.delayed_exits[0]
        source = base_name(model.compartments[transition.source or 0])
        raise InputError(
            f"under {solver.name}, this would not move the very people who came in, and would leave "
            f"some in {source} for ever.",
            f"Give {source} a sojourn time with `model.stages`, or use an ODE solver.",
            key=transition.key,
        )


def implicit_solver(progress: Progress) -> Solver:
    """The solver for stiff rates, with a note that it has been chosen."""
    text = f"Some rates are far faster than the rest, so the solver is {ROSENBROCK.name}."
    progress.note("stiff-solver", text)
    return ROSENBROCK


def solver_for(settings: SolverSpec) -> Solver:
    """The solver that runs under some settings, whose method is filled in."""
    solver = SOLVERS[str(settings.method)]
    return (settings.dt and solver.with_fixed_steps) or solver


def _default_solver(model: Model, progress: Progress) -> Solver:
    if not model.noisy:
        return implicit_solver(progress) if is_stiff_for_adaptive_steps(model) else RK45
    try:
        refuse_fractions(model, BINOMIAL.name)
        solver = BINOMIAL
    except InputError:
        solver = EULER_MARUYAMA
    name = base_name(model.noisy[0].name)
    progress.note("noise-solver", f"The rate of {name} has noise, so the solver is {solver.name}.")
    return solver


def resolve_solver(spec: SolverSpec, model: Model, progress: Progress) -> SolverSpec:
    """The solver's settings with the method and the step filled in, once it has accepted the model.

    Another solver's option draws only a warning, so that `--set solver.method=...` is enough to switch.
    """
    solver = solver_named(spec.method) if spec.method else _default_solver(model, progress)
    if model.strata and not solver.takes_dimensions:
        raise InputError(
            f"{solver.name} follows one well-mixed population or graph, so it takes no dimensions.",
            f"Use one of {listing(each.name for each in _ALL if each.takes_dimensions)}. For sojourn "
            "times that are not exponential, see `model.stages`.",
            key=("solver", "method"),
        )
    _check_noise(solver, model, progress)
    _check_delayed_rates(solver, model)
    solver.check(model, progress)
    if solver.has_integer_counts:
        refuse_fractions(model, solver.name)
    for option in spec.model_dump(exclude_none=True, exclude={"method"}):
        if option not in solver.options:
            progress.warn("no-effect", f"solver.{option} has no effect on {solver.name}.")
    default = solver.default_step(model.timeline)
    if default and model.delayed_rates:  # Those are held for a tick at the longest.
        default *= model.timeline.tick / model.timeline.unit_days
    return spec.model_copy(update={"method": solver.name, "dt": spec.dt or default})
