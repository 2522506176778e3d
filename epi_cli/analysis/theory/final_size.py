"""How many are infected in the end: by the ODE, and exactly for SIR. Initial cases count."""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.analysis.theory.roles import Roles
from epi_cli.analysis.theory.work_limit import limited
from epi_cli.arrays import Floats
from epi_cli.errors import ComputationError
from epi_cli.paths.simulate import Simulator
from epi_cli.spec.schema.solver import SolverSpec
from epi_cli.spec.tree import Call, walk

MAX_MARKOV_SIZE = 10_000
MAX_REED_FROST_SIZE = 1000
MAX_EVALUATIONS = 40_000
"""The limit on evaluations of the rates. A smooth outbreak needs some thousands."""
_LONGEST_OUTBREAK = 1e6
_STRETCH, _STRETCHES = np.arange(0.0, 101.0), 30
_SMOOTH = {"+", "-", "*", "/", "neg", "exp"}


def deterministic_final_sizes(
    linear: Linearisation, roles: Roles, groups: list[list[int]]
) -> Floats:
    """How many ever enter each group of compartments, once the ODE's infected have all but gone.

    They are NaN if the infected stay. This is for constant rates, and may raise `WorkLimitError`.
    """
    transitions = linear.model.transitions
    firsts = np.array([linear.initial[group].sum() for group in groups])
    entries = np.array(
        [
            [each.target in group and each.source not in group for each in transitions]
            for group in groups
        ]
    )
    least = 1e-9 * min(linear.initial[roles.infected].sum(), 1.0)
    if (counts := _counts_of_a_plain_outbreak(linear, roles, least)) is not None:
        return np.asarray(firsts + entries @ counts)
    return _by_stiff_solver(linear, roles, least, firsts, entries)


def _counts_of_a_plain_outbreak(linear: Linearisation, roles: Roles, least: float) -> Floats | None:
    """Each transition's count once fewer than `least` are infected, if that is soon and all is smooth.

    This covers most models, and spares them SciPy's solvers, which are slow to import.
    """
    model = linear.model
    functions = {node.function for node in walk(*model.rates) if isinstance(node, Call)}
    if model.estimated or not functions <= _SMOOTH:
        return None
    settings, state = SolverSpec(method="rk45", tolerance=1e-10), linear.initial
    simulator = Simulator(system=linear.system, settings=settings, times=_STRETCH)
    counts = np.zeros(len(model.transitions))
    for _ in range(_STRETCHES):
        try:
            path = simulator.simulate(states=state[None]).values[0]
        except ComputationError:
            return None
        is_over = path[:, roles.infected].sum(axis=1) < least
        last = int(is_over.argmax()) if is_over.any() else len(path) - 1
        state, counts = (
            path[last, : len(state)],
            counts + path[: last + 1, len(state) :].sum(axis=0),
        )
        if is_over.any():
            return np.asarray(counts)
    return None


def _by_stiff_solver(
    linear: Linearisation, roles: Roles, least: float, firsts: Floats, entries: Floats
) -> Floats:
    """`entries` (groups, transitions) says which transitions add to each group's count of `firsts`."""
    from scipy.integrate import solve_ivp

    size, changes = len(linear.initial), np.vstack([linear.model.stoichiometry.T, entries])

    @limited(MAX_EVALUATIONS)
    def drift(_time: float, state: Floats) -> Floats:
        return np.asarray(changes @ linear.at(np.maximum(state[:size], 0))[0])

    def has_ended(_time: float, state: Floats) -> float:
        # Runaway growth ends the integration too.
        infected = state[roles.infected].sum()
        return float(min(infected - least, 1e15 - infected))

    has_ended.terminal = True  # type: ignore[attr-defined]
    start = np.append(linear.initial, firsts)
    solution = solve_ivp(
        drift, (0, _LONGEST_OUTBREAK), start, "LSODA", events=has_ended, rtol=1e-9, atol=1e-14
    )
    end = solution.y[:, -1]
    has_gone = solution.status == 1 and end[roles.infected].sum() < 1
    return np.asarray(end[size:] if has_gone else np.full(len(firsts), np.nan))


class Outbreak(NamedTuple):
    """An SIR outbreak."""

    susceptible: int
    infected: int
    pressure: float
    """beta / (gamma N): what one infective's whole illness adds to one susceptible's hazard."""


def markov_law(outbreak: Outbreak) -> Floats:
    """The probability of each final size from 0 up, by following the jump chain.

    The classical triangular system loses all precision beyond some tens of people. This only adds
    and multiplies positive numbers.
    """
    from scipy.signal import lfilter

    susceptible, infected, pressure = outbreak
    law = np.zeros(susceptible + infected + 1)
    # The chance of reaching this many cases with each number of infectives, from all down to 1.
    arriving = np.append(1.0, np.zeros(infected - 1))
    for cases in range(infected, len(law)):
        removal = 1 / (1 + pressure * (len(law) - 1 - cases))
        visits = lfilter([1.0], [1.0, -removal], arriving)
        law[cases] = visits[-1] * removal
        arriving = np.append(np.where(visits > 1e-280, visits, 0) * (1 - removal), 0.0)
    return law


def reed_frost_law(outbreak: Outbreak) -> Floats:
    """The probability of each final size under Reed-Frost.

    The order of contacts does not matter, so infectives act in turn.
    """
    from scipy.stats import binom

    susceptible, infected, pressure = outbreak
    left = np.arange(susceptible + 1)
    one_turn = binom.pmf(left, left[:, None], math.exp(-pressure))
    one_turn[one_turn < 1e-150] = 0.0
    law, going = np.zeros(susceptible + infected + 1), (left == susceptible).astype(float)
    for turns in range(1, len(law)):
        going = np.where(going > 1e-150, going, 0) @ one_turn
        if turns >= infected:
            ended = len(law) - 1 - turns
            law[turns], going[ended] = going[ended], 0.0
    return law


def normal_limit(outbreak: Outbreak, period_variance: float) -> tuple[float, float]:
    """The mean and sd of a major outbreak in a large population (Andersson and Britton 2000).

    `period_variance` is that of the infectious period over its squared mean: 1 if it is exponential.
    """
    from scipy.optimize import brentq

    susceptible, infected, pressure = outbreak
    force, seeds = pressure * susceptible, infected / susceptible
    attack = brentq(lambda share: share + math.expm1(-force * (share + seeds)), 0, 1, xtol=1e-14)
    spared = 1 - attack
    variance = spared * attack + period_variance * (force * spared) ** 2 * (attack + seeds)
    return infected + susceptible * attack, math.sqrt(susceptible * variance) / (1 - force * spared)
