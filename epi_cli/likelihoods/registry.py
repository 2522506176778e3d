"""The likelihoods, by name, and which solvers go with them."""

from epi_cli.errors import InputError, listing, quoted, suggest
from epi_cli.likelihoods.diffusion import DIFFUSION
from epi_cli.likelihoods.increments import INCREMENTS
from epi_cli.likelihoods.likelihood import Likelihood
from epi_cli.likelihoods.linear_noise import LINEAR_NOISE
from epi_cli.likelihoods.particle import PARTICLE
from epi_cli.likelihoods.removal_times import REMOVAL_TIMES
from epi_cli.likelihoods.tables.binding import TABLES
from epi_cli.likelihoods.trajectory import TRAJECTORY
from epi_cli.solvers.registry import solver_named
from epi_cli.spec.schema.root import Spec

LIKELIHOODS = {
    likelihood.name: likelihood
    for likelihood in (
        TRAJECTORY,
        DIFFUSION,
        INCREMENTS,
        PARTICLE,
        LINEAR_NOISE,
        REMOVAL_TIMES,
        TABLES,
    )
}


def _observes_no_transition(spec: Spec) -> bool:
    """Whether `observe` has series, but none is named after a transition or a copy of one."""
    return bool(spec.observe) and not any(
        f"{series}_".startswith(f"{name}_")
        for series in spec.observe
        for name in spec.model.transitions
    )


def choose_likelihood(spec: Spec) -> tuple[Likelihood, str]:
    """The likelihood and the solver, either of which follows from the other."""
    name, solver = spec.fit.likelihood, spec.solver.method
    if solver is not None:
        solver_named(solver)
    if name is not None and name not in LIKELIHOODS:
        raise InputError(
            f"there is no likelihood {quoted(name)}.",
            suggest(name, LIKELIHOODS, "The likelihoods are"),
            key=("fit", "likelihood"),
        )
    suited = [each for each in LIKELIHOODS.values() if solver in (None, *each.solvers)]
    able = [each for each in suited if not (each.sees_counts and _observes_no_transition(spec))]
    likelihood = LIKELIHOODS[name] if name else able[0] if able else TRAJECTORY
    if likelihood not in suited:
        others = f" With {solver}, use {listing(e.name for e in suited)}." if suited else ""
        raise InputError(
            f"the {likelihood.name} likelihood does not go with {solver}.",
            f"It goes with {listing(likelihood.solvers)}.{others}",
            key=("solver", "method"),
        )
    return likelihood, solver or likelihood.solvers[0]
