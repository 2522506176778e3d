"""What happens when a few cases enter a population that is free of the disease."""

from dataclasses import dataclass

import numpy as np

from epi_cli.analysis.linearisation import Linearisation
from epi_cli.analysis.roles import Roles
from epi_cli.arrays import Floats

_FAR_FUTURE = 1e9


def disease_free_state(linear: Linearisation, roles: Roles) -> Floats:
    """The initial state as it was before any infection, once births, vaccination and the like settle.

    If they settle with nobody left to infect, or never, it is that initial state as it stands.
    """
    start = state_before_the_cases(linear, roles)
    for compartment, origin in roles.origins.items():
        start[origin] += start[compartment]
    start[list(roles.origins)] = 0.0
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
    rates, slopes = linear.at(state)
    slopes, changes = slopes[:, infected], linear.model.stoichiometry[:, infected]
    if not np.isfinite(slopes).all():
        return Invasion(np.nan, np.nan, np.nan)
    jacobian = changes.T @ slopes
    new = changes[roles.infections].T @ slopes[roles.infections]
    has_exits = np.linalg.eigvals(jacobian - new).real.max() < -1e-14
    generation = new @ np.linalg.inv(new - jacobian) if has_exits else None
    r0 = np.inf if generation is None else float(np.abs(np.linalg.eigvals(generation)).max())
    is_imported = (changes.T @ rates).any()
    chances = _extinction_chances(np.maximum(slopes, 0), changes) if r0 > 1 else 1.0
    minor = np.nan if is_imported else float(np.prod(chances ** linear.initial[infected]))
    return Invasion(r0, float(np.linalg.eigvals(jacobian).real.max()), minor)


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
