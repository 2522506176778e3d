"""Where the searches of `if2` begin: at the best ends of many short and rough *pilot runs*.

Which peak a search climbs is mostly settled by its first few passes, and those are cheap.
"""

from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.execution import Execution
from epi_cli.inference.plan import FitPlan
from epi_cli.inference.search import best_trial_point, with_particles
from epi_cli.likelihoods.filter.iterating import (
    FEWEST_CHECKING_RUNS,
    LOG_LIKELIHOOD,
    LONGEST_STEP,
    Climb,
    Climber,
    Round,
)
from epi_cli.model.priors.start_values import given_values, just_inside
from epi_cli.parallel import map_in_order
from epi_cli.posterior.posterior import Posterior
from epi_cli.rng.streams import Purpose, generator

PILOTS_PER_SEARCH = 5
PILOT_ROUND = Round(LONGEST_STEP, 0.25, share=0.25)
SCATTER = 0.3
"""How far the pilot runs start from the given values, in the scales of their steps."""
AT_A_BOUND = 7.0
"""Between two bounds, a position is the logit of the way from one to the other. This is 99.9%."""
TRIAL_PARTICLES = 256
_FIRST_STREAM = 1_000_000
"""The random streams of the pilot runs come after those of the searches and of a profile."""


def best_pilot_runs(
    plan: FitPlan, posterior: Posterior, climber: Climber, count: int, execution: Execution
) -> Floats:
    """The `count` likeliest of the pilot runs' ends and the given values, as rows of `Climb.rounds`."""
    first = _first_position(plan, posterior, execution)
    scales = climber.scales_at(first)
    climber = replace(climber, scales=scales, cooling=(PILOT_ROUND,), halt=np.zeros(1, np.int64))
    rng = generator(execution.seed, Purpose.STARTS, 1)
    starts = first + SCATTER * scales * rng.standard_normal((PILOTS_PER_SEARCH * count, len(first)))

    def end_of(index: int) -> Floats:
        number = _FIRST_STREAM + index
        end = climber.move(number, starts[index]) if index < len(starts) else first
        row = climber.assess(number, Climb.new(len(first)), end, FEWEST_CHECKING_RUNS)
        execution.progress.advance(1)
        return row

    execution.progress.stage(f"Making {len(starts)} short searches", len(starts) + 1)
    indices = range(len(starts) + 1)
    ends = np.array(
        list(map_in_order(end_of, indices, execution.jobs, lambda: climber.halt.fill(1)))
    )
    return np.asarray(ends[np.argsort(-ends[:, LOG_LIKELIHOOD], kind="stable")[:count]])


def _first_position(plan: FitPlan, posterior: Posterior, execution: Execution) -> Floats:
    """The position of the config's values. Any that it lacks are from the best of some trial points.

    With simulated data those values are the truth, so then only `fit.start` counts.
    """
    given = plan.start
    if plan.data.truth is None:
        given = just_inside(plan.model, given_values(plan.model, plan.config))
    if np.isnan(given).any():
        trial = replace(plan, start=given)
        first = best_trial_point(trial, with_particles(plan, TRIAL_PARTICLES), execution)[0]
    else:
        first = posterior.transform.unconstrain(given)
    # Steps could not bring a value back from the very edge of its range.
    is_bounded = np.isfinite(posterior.transform.high - posterior.transform.low)
    inside = np.clip(first, posterior.centre - AT_A_BOUND, posterior.centre + AT_A_BOUND)
    return np.where(is_bounded, inside, first)
