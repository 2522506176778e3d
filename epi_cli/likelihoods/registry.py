"""The likelihoods, by name, and which solvers go with them."""

from epi_cli.errors import InputError, listing, quoted, suggest
from epi_cli.likelihoods.diffusion import DIFFUSION
from epi_cli.likelihoods.increments import INCREMENTS
from epi_cli.likelihoods.likelihood import Likelihood
from epi_cli.likelihoods.linear_noise import LINEAR_NOISE
from epi_cli.likelihoods.particle import PARTICLE
from epi_cli.likelihoods.removal_times import REMOVAL_TIMES
from epi_cli.likelihoods.tables import TABLES
from epi_cli.likelihoods.trajectory import TRAJECTORY
from epi_cli.solvers.registry import solver_named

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


def choose_likelihood(name: str | None, solver: str | None) -> tuple[Likelihood, str]:
    """The likelihood and the solver, either of which follows from the other."""
    if solver is not None:
        solver_named(solver)
    if name is not None and name not in LIKELIHOODS:
        raise InputError(
            f"there is no likelihood {quoted(name)}.",
            suggest(name, LIKELIHOODS, "The likelihoods are"),
            key=("fit", "likelihood"),
        )
    suited = [each for each in LIKELIHOODS.values() if solver in (None, *each.solvers)]
    likelihood = LIKELIHOODS[name] if name else suited[0] if suited else TRAJECTORY
    if likelihood not in suited:
        others = f" With {solver}, use {listing(e.name for e in suited)}." if suited else ""
        raise InputError(
            f"the {likelihood.name} likelihood does not go with {solver}.",
            f"It goes with {listing(likelihood.solvers)}.{others}",
            key=("solver", "method"),
        )
    return likelihood, solver or likelihood.solvers[0]
