"""Whether a model's fastest rates would hold an explicit solver to far shorter steps than it needs."""

import numpy as np

from epi_cli.model.priors.estimated import draw_from_priors
from epi_cli.model.structure import Model
from epi_cli.rng.streams import Purpose, generator
from epi_cli.solvers.parts.grid import window_length
from epi_cli.spec.evaluate import Variables, evaluate

STABLE_REACH = 2.8
"""Explicit steps break down once their length times a rate per person passes about this."""
IMPLICIT_COST = 8
"""About how many explicit steps take as long as an implicit one."""
FEW_STEPS = 20_000
"""For an adaptive solver, so many steps are over at once."""
PRIOR_DRAWS = 25


def fastest_exit(model: Model) -> float:
    """The greatest rate per person and day at which a compartment is left, at the priors' medians.

    That is taken at the start, the middle and the end, for the initial counts with one more in each.
    """
    draws = np.zeros(0)
    if model.estimated:
        rng = generator(0, Purpose.PRIOR)
        draws = np.median(draw_from_priors(model.estimated, PRIOR_DRAWS, rng), axis=0)
    given = Variables(dict(zip(model.estimated_names, draws, strict=True)))
    people = np.array([float(evaluate(tree, given)) for tree in model.initial]) + 1
    times = np.linspace(0, model.timeline.duration, 3)
    state = dict.fromkeys(model.states, 0.0) | dict(zip(model.compartments, people, strict=True))
    variables = Variables(given | state | {"t": times})
    leaving = np.zeros((len(people), len(times)))
    for transition in model.transitions:
        if transition.source is not None:
            leaving[transition.source] += evaluate(transition.rate, variables)
    return float(np.nan_to_num(leaving / people[:, None], posinf=0).max())


def is_stiff_for_adaptive_steps(model: Model) -> bool:
    timeline = model.timeline
    needed = timeline.duration / min(timeline.step, window_length(model) or np.inf)
    explicit = timeline.duration * fastest_exit(model) / STABLE_REACH
    return explicit > max(FEW_STEPS, IMPLICIT_COST * needed)


def is_stiff_for_step(model: Model, dt: float, can_shorten: bool) -> bool:
    """Whether explicit steps of `dt` days would break down, and shorter ones be ruled out or slower."""
    return fastest_exit(model) * dt > STABLE_REACH * (IMPLICIT_COST / 2 if can_shorten else 1)
