"""One point of a profile: the most that a method can reach with one parameter held."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.density.density import GRADIENT, WITHOUT_JACOBIAN
from epi_cli.inference.fit_data import FitData
from epi_cli.inference.least_squares import weighted_residuals
from epi_cli.inference.maximum_likelihood.if2 import climber_for
from epi_cli.inference.methods import IF2, MAP
from epi_cli.inference.plan import FitPlan, plan_fit_to
from epi_cli.likelihoods.filter.iterating import (
    COOLING,
    ERROR,
    ESTIMATE,
    LOG_LIKELIHOOD,
    Climb,
    Round,
)
from epi_cli.model.priors.estimated import supports
from epi_cli.model.priors.start_values import just_inside
from epi_cli.optimisers.bfgs import maximise
from epi_cli.optimisers.least_squares import HeldSquares
from epi_cli.posterior.posterior import Posterior
from epi_cli.progress import Progress
from epi_cli.spec.config import Config

STAGES = 4
"""A search goes to the held value in so many stages, which keeps it on its ridge."""
STAGE_ROUND = Round(0.1, 0.1, share=0.08)
"""Under `if2`, the short round of each stage but the last, which is the search proper."""
_FIRST_STREAM = 100_000
"""The random streams of a profile's searches come after those of the fit's."""


class Point(NamedTuple):
    values: Floats
    """The value of every estimated parameter."""
    height: float
    error: float = 0.0


@dataclass(frozen=True, kw_only=True)
class PointTask:
    """All that it takes to find a point, in this process or in another."""

    config: Config
    data: FitData
    origin: float | None
    step: float | None
    seed: int
    best: Floats
    """The fit's estimate."""
    held: int
    halt: Integers
    """Setting its entry stops the tasks that run in this process."""
    particles: int
    """How many particles a search by `if2` begins with."""
    number: int = 0
    value: float = math.nan
    """The value at which the parameter is held."""
    start: Floats | None = None
    """A point nearby to search from, if one is known that is nearer than `best`."""


def find_point(task: PointTask) -> Point:
    plan = plan_fit_to(task.config, task.data, Progress(), origin=task.origin, step=task.step)
    start = task.best if task.start is None else task.start
    stages = np.linspace(start[task.held], task.value, STAGES + 1)[1:]
    if plan.method == IF2:
        return _by_if2(plan, task, start, stages)
    maximum = _by_density(plan, task.held) if plan.method == MAP else _by_squares(plan, task)
    point = Point(start, -math.inf)
    for value in stages:
        point = maximum(_holding(plan, point.values, task.held, value))
    return point


def held_squares(plan: FitPlan, best: Floats, held: int) -> HeldSquares:
    return HeldSquares(weighted_residuals(plan), best, held, supports(plan.model.estimated))


def _holding(plan: FitPlan, values: Floats, held: int, value: float) -> Floats:
    return just_inside(plan.model, np.where(np.arange(len(values)) == held, value, values))


def _by_if2(plan: FitPlan, task: PointTask, values: Floats, stages: Floats) -> Point:
    posterior = Posterior(plan.system, plan.likelihood, plan.binding)
    climber, transform = climber_for(plan, posterior, task.seed), posterior.transform
    climber = replace(
        climber,
        scales=np.where(np.arange(len(values)) == task.held, 0.0, climber.scales),
        halt=task.halt,
        cooling=COOLING[1:],
        fewest_particles=task.particles,
    )
    stager, number = replace(climber, cooling=(STAGE_ROUND,)), _FIRST_STREAM + STAGES * task.number
    for stage, value in enumerate(stages):
        position = transform.unconstrain(_holding(plan, values, task.held, value))
        if stage < len(stages) - 1:
            values = transform.constrain(stager.move(number + 1 + stage, position))
    end = climber.climb(number, position, Climb.new(len(values)), lambda _: None).rounds[-1]
    return Point(transform.constrain(end[ESTIMATE:]), end[LOG_LIKELIHOOD], end[ERROR])


def _by_density(plan: FitPlan, held: int) -> Callable[[Floats], Point]:
    posterior = Posterior(plan.system, plan.likelihood, plan.binding)
    density, context = posterior.density, posterior.density.new_context()

    def maximum(start: Floats) -> Point:
        position, is_held = posterior.transform.unconstrain(start), np.arange(len(start)) == held
        found = maximise(density, position, context, GRADIENT | WITHOUT_JACOBIAN, is_held)
        return Point(posterior.transform.constrain(found.position), found.value)

    return maximum


def _by_squares(plan: FitPlan, task: PointTask) -> Callable[[Floats], Point]:
    """A least-squares search, whose height is the normal log likelihood at the fitted variance."""
    squares = held_squares(plan, task.best, task.held)
    rows = squares.rows.sum()
    log_scales = np.log(weighted_residuals(plan).scales[squares.rows]).sum()

    def maximum(start: Floats) -> Point:
        least, values = squares.least(start)
        variance = max(least, 1e-300) / rows
        return Point(values, -rows / 2 * (math.log(2 * math.pi * variance) + 1) - log_scales)

    return maximum
