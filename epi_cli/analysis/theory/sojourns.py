"""The mean sojourn times of a solver that does not keep those of the rates. R0 depends on no more."""

import numpy as np

from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.analysis.theory.roles import Roles
from epi_cli.arrays import Floats
from epi_cli.paths.scenarios import Scenario
from epi_cli.solvers.count_steps import BINOMIAL
from epi_cli.solvers.sellke import SELLKE, mean_of


def exit_scales(scenario: Scenario, linear: Linearisation, roles: Roles) -> Floats:
    """For each transition, the factor that gives its source the solver's mean sojourn time.

    With the total rate h per person, that is 1 / h by the rates, and dt / (1 - exp(-h dt)) in a
    binomial chain whose step the config has set.
    """
    solver, dt = scenario.simulator.solver, scenario.config.spec.solver.dt
    sources, state = linear.system.sources, linear.initial.copy()
    state[roles.infected] += 1.0
    leaving = np.bincount(sources, linear.rates(state), len(state) + 1)[1:]
    scales = np.ones(len(state))
    for compartment in roles.infected if solver in (BINOMIAL, SELLKE) else ():
        rate = leaving[compartment] / state[compartment]
        if rate > 0 and solver is BINOMIAL and dt:
            scales[compartment] = -np.expm1(-rate * dt) / (rate * dt)
        elif rate > 0 and solver is SELLKE and compartment in linear.model.periods:
            scales[compartment] = 1 / (rate * mean_of(linear.model.periods[compartment]))
    return np.append(1.0, scales)[sources]
