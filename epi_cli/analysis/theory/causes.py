"""Which compartments drive each transition, found by trying its rate in nearly pure states.

A compartment is a *cause* of a transition if moving a small share of a population into it multiplies
the rate. The infectious do that to an infection. The dead, who only shrink the denominator in
`S * I / (N - D)`, do not. Every state tried keeps the closed populations' totals, so rates that are
equal there have the same causes however they are written.
"""

import numpy as np

from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.analysis.theory.populations import Population, populations_of
from epi_cli.arrays import Floats, Mask
from epi_cli.model.structure import Transition
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import Piecewise, names_in, walk, without_empty_divisors

SHARES = np.array([1e-6, 1e-3, 0.1])
LEAST_FACTOR = 1.5
"""By how much a cause must multiply the rate. Taking a tenth out of a denominator gives 1.11."""
MAX_TIMES = 100


def find_causes(linear: Linearisation) -> tuple[Mask, Mask]:
    """The causes by transition and compartment, and which transitions go on even without them.

    A transition's source is not among its causes.
    """
    model, populations = linear.model, populations_of(linear.model)
    mixed = np.zeros(len(model.compartments))
    for each in populations:
        total = linear.initial[each.members].sum() or max(linear.initial.sum(), 1.0)
        mixed[each.members] = total / len(each.members)
    causes = np.zeros((len(model.transitions), len(mixed)), dtype=bool)
    is_spontaneous = np.zeros(len(causes), dtype=bool)
    for k, transition in enumerate(model.transitions):
        mentioned = np.isin(model.compartments, names_in(transition.rate))
        involved = [each for each in populations if mentioned[each.members].any()]
        # One population's effect may need the others' members, or be drowned by theirs.
        quiet = mixed
        for each in involved:
            quiet = _base(linear, transition, each, quiet)
        usual = np.nan_to_num(_rates(linear, transition, mixed[None])).max()
        is_spontaneous[k] = np.any(_rates(linear, transition, quiet[None]) > 1e-10 * abs(usual))
        backgrounds = [mixed] if len(involved) == 1 else [mixed, quiet]
        for each in involved:
            for others in backgrounds:
                filled = np.where(np.isin(range(len(mixed)), each.members), mixed, others)
                causes[k, each.members] |= _causes_within(linear, transition, each, filled)
    return causes, is_spontaneous


def _pure_states(population: Population, state: Floats) -> Floats:
    """For each of its compartments, the state with the whole population in that one; then with nobody."""
    members = population.members
    pure = np.tile(state, (len(members) + 1, 1))
    pure[:, members] = state[members].sum() * np.eye(len(members) + 1, len(members))
    return pure


def _base(
    linear: Linearisation, transition: Transition, population: Population, state: Floats
) -> Floats:
    """The state with a whole population in the transition's source, or else where it drives it least."""
    pure = _pure_states(population, state)
    if transition.source in population.members:
        return np.asarray(pure[population.members.index(transition.source)])
    eligible = pure[:-1] if population.is_closed else pure
    highest = _rates(linear, transition, eligible).max(axis=0)
    return np.asarray(eligible[np.where(highest >= 0, highest, np.inf).argmin()])


def _causes_within(
    linear: Linearisation, transition: Transition, population: Population, state: Floats
) -> Mask:
    """The causes among one population's compartments, with the other populations as in `state`."""
    members, pure = population.members, _pure_states(population, state)
    base = _base(linear, transition, population, state)
    shares = SHARES[:, None, None]
    tried = (1 - shares) * base + shares * pure[:-1]
    before = np.nan_to_num(_rates(linear, transition, base[None]))[:, None]
    after = _rates(linear, transition, tried.reshape(-1, len(base))).reshape(-1, *tried.shape[:2])
    after = np.where(np.isfinite(after), after, 0)
    # Rounding leaves a trace in a rate such as S * (N - S - R).
    rises = after > np.maximum(LEAST_FACTOR * before, 1e-10 * after.max(axis=(1, 2), keepdims=True))
    return np.asarray(rises.any(axis=(0, 1)) & (np.array(members) != transition.source))


def _rates(linear: Linearisation, transition: Transition, states: Floats) -> Floats:
    """The rate by time and state, at times that sample every way in which it changes."""
    model, rate = linear.model, without_empty_divisors(transition.rate)
    breaks = np.unique(
        [t for node in walk(rate) if isinstance(node, Piecewise) for t in node.breaks]
    )
    times = [0.0, *breaks[:: len(breaks) // MAX_TIMES + 1], *breaks[:8]]
    if "t" in names_in(rate):
        times += np.linspace(0, model.timeline.duration, 14).tolist()
    variables = {
        "t": np.unique(times)[:, None],
        **dict(zip(model.estimated_names, linear.values, strict=False)),
        **dict(zip(model.compartments, states.T, strict=True)),
    }
    return np.broadcast_to(evaluate(rate, variables), (len(set(times)), len(states)))
