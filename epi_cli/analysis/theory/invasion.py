"""What happens when a few cases enter a population that is free of the disease."""

from dataclasses import dataclass

import numpy as np

from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.analysis.theory.populations import closure, populations_of
from epi_cli.analysis.theory.roles import Roles
from epi_cli.arrays import Floats

_FAR_FUTURE = 1e9


def state_before_any_infection(linear: Linearisation, roles: Roles) -> Floats:
    """The initial state, with everyone who is or has been infected made susceptible again."""
    state = state_before_the_cases(linear, roles)
    for compartment, origin in roles.origins.items():
        state[origin] += state[compartment]
    state[list(roles.origins)] = 0.0
    return state


def disease_free_state(linear: Linearisation, roles: Roles) -> Floats:
    """The state before any infection, once births, vaccination and the like have settled.

    If they settle with nobody left to infect, or never, it is that state as it stands.
    """
    start = state_before_any_infection(linear, roles)
    changes = linear.model.stoichiometry.copy()
    changes[roles.infections] = 0.0
    changes[:, roles.infected] = 0.0
    state, scale = start, max(start.sum(), 1.0)
    for dt in np.geomspace(0.1, _FAR_FUTURE, 40):  # Implicit steps, which grow into Newton's.
        rates, slopes = linear.at(state)
        drift = changes.T @ rates
        if not np.isfinite(slopes).all() or not np.abs(drift).max() > 1e-15 * scale:
            break
        implicit = np.eye(len(state)) / dt - changes.T @ slopes
        state = np.maximum(state + np.linalg.lstsq(implicit, drift, rcond=1e-14)[0], 0.0)
    sources = [s for k in roles.infections if (s := linear.model.transitions[k].source) is not None]
    has_settled = np.abs(changes.T @ linear.at(state)[0]).max() <= 1e-10 * scale
    return np.asarray(state if has_settled and state[sources].sum() > 1e-6 * scale else start)


def state_before_the_cases(linear: Linearisation, roles: Roles) -> Floats:
    """The initial state, with only its current cases made susceptible again."""
    state = linear.initial.copy()
    for compartment in set(roles.infected) & set(roles.origins):
        state[roles.origins[compartment]] += state[compartment]
    state[roles.infected] = 0.0
    return np.asarray(state)


@dataclass(frozen=True)
class Invasion:
    reproduction_number: float
    growth_rate: float
    minor_outbreak: float
    """The chance that the initial cases' descendants die out. NaN where cases come from outside."""


def invasion(
    linear: Linearisation, roles: Roles, state: Floats, among: list[int] | None = None
) -> Invasion:
    """Into a state without infected, at the first day's rates. `among` picks one variant's compartments.

    R0 is the spectral radius of the next-generation matrix (van den Driessche and Watmough 2002).
    """
    infected = roles.infected if among is None else among
    rates, slopes = linear.at(state)[0], _slopes_at_first_cases(linear, state, infected, roles)
    if np.isposinf(slopes[np.ix_(roles.infections, infected)]).any():
        return Invasion(np.inf, np.inf, np.nan)
    if not np.isfinite(slopes[:, infected]).all():
        return Invasion(np.nan, np.nan, np.nan)
    infected = _able_to_transmit(infected, slopes, linear.model.stoichiometry, roles.infections)
    slopes, changes = slopes[:, infected], linear.model.stoichiometry[:, infected]
    jacobian = changes.T @ slopes
    new = changes[roles.infections].T @ slopes[roles.infections]
    has_exits = np.linalg.eigvals(jacobian - new).real.max() < -1e-14
    generation = new @ np.linalg.inv(new - jacobian) if has_exits else None
    r0 = np.inf if generation is None else float(np.abs(np.linalg.eigvals(generation)).max())
    is_imported = (changes.T @ rates).any()
    chances = _extinction_chances(np.maximum(slopes, 0), changes) if r0 > 1 else 1.0
    minor = np.nan if is_imported else float(np.prod(chances ** linear.initial[infected]))
    return Invasion(r0, float(np.linalg.eigvals(jacobian).real.max()), minor)


def _slopes_at_first_cases(
    linear: Linearisation, state: Floats, infected: list[int], roles: Roles
) -> Floats:
    """The rates' slopes as the infected leave 0, by transition and compartment.

    They are taken just above 0, since a guard such as `ifelse(I > 0, ...)` has none at 0 itself. One
    that grows without bound there, as that of `I^0.5` does, is infinite. If a guard keeps everyone
    from being infected there, one whole case is tried.
    """

    def with_cases(count: float) -> Floats:
        seeded = state.copy()
        seeded[infected] += count
        return _slopes_within_totals(linear, seeded)

    near, nearer = with_cases(1e-50), with_cases(1e-100)
    slopes = np.where(nearer > 2 * np.abs(near) + 1e-20, np.inf, nearer)
    slopes[np.abs(slopes) < 1e-30] = 0.0
    if not slopes[roles.infections].any():
        one, two = with_cases(1.0), with_cases(2.0)
        cells = np.ix_(roles.infections, infected)
        if np.allclose(one[cells], two[cells], rtol=0.01, atol=0):
            slopes[cells] = np.maximum(one[cells], 0)
    return slopes


def _slopes_within_totals(linear: Linearisation, state: Floats) -> Floats:
    """Slopes that depend only on the rates' values where closed populations keep their totals.

    `I` and `N - S - R` are equal there, but have different slopes. So each rate is extended to other
    totals in one fixed way: in proportion to its source's population, and regardless of the others.
    By Euler's theorem, that adds (degree * rate - state . slopes) / total to a population's slopes.
    """
    rates, slopes = linear.at(state)
    for population in populations_of(linear.model):
        members = population.members
        if population.is_closed and (total := state[members].sum()) > 0:
            degrees = np.array([each.source in members for each in linear.model.transitions])
            filled = [index for index in members if state[index] > 0]
            excess = degrees * rates - slopes[:, filled] @ state[filled]
            slopes[:, members] += np.nan_to_num(excess)[:, None] / total
    scales = np.abs(np.nan_to_num(slopes, posinf=0, neginf=0)).max(axis=1, keepdims=True)
    return np.where(np.abs(slopes) < 1e-13 * scales, 0.0, slopes)


def _able_to_transmit(
    infected: list[int], slopes: Floats, changes: Floats, infections: list[int]
) -> list[int]:
    """The infected compartments that are infectious or lead to one that is; or all, if none is."""
    is_infectious = slopes[np.ix_(infections, infected)].any(axis=0)
    leads_to = closure((changes[:, infected].T @ slopes[:, infected]).T > 0)
    is_able = np.asarray(is_infectious | leads_to[:, is_infectious].any(axis=1))
    return [index for index, flag in zip(infected, is_able, strict=True) if flag] or infected


def _extinction_chances(slopes: Floats, changes: Floats) -> Floats:
    """For one case of each type: the least fixed point of the branching process, by Newton.

    A case of type j sets off transition k at the rate slopes[k, j], and leaves 1_j + changes[k].
    """
    size = slopes.shape[1]
    transition, parent = np.nonzero(slopes)
    offspring = np.maximum(np.eye(size)[parent] + changes[transition], 0)
    weights = np.zeros((size, len(parent)))
    weights[parent, range(len(parent))] = slopes[transition, parent] / slopes.sum(axis=0)[parent]
    chances = np.full(size, 1e-100)
    for _ in range(200):
        terms = np.prod(chances**offspring, axis=1)
        derivative = weights @ (terms[:, None] * offspring / chances)
        step = np.linalg.lstsq(np.eye(size) - derivative, weights @ terms - chances, rcond=None)[0]
        chances = np.clip(chances + step, 1e-100, 1.0)
        if np.abs(step).max() < 1e-14:
            break
    return chances.round(15)
