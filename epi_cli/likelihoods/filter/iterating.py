"""Iterated filtering, IF2 (Ionides, Nguyen, Atchadé, Stoev and King 2015), from one start.

In a *pass* of the filter each particle has its own values of the estimated parameters, which take a
random step at every row and are resampled with it. The next pass starts from those that survive, with
smaller steps. As the steps shrink, the values gather at the maximum of the likelihood.

Passes come in *rounds*. Each begins with all particles at the last estimate, and ends with plain runs of
the filter at the new one. Those say whether it is still improving, and how many particles the next needs.

A noisy filter resamples partly by luck. The values then wander around the maximum, in a zone whose depth
in log likelihood grows with the filter's variance. Smaller steps only freeze them somewhere in it, while
more particles shrink it. So a noisy filter gets more particles, in fewer passes with longer steps.

Two things differ from the paper. Steps are scaled by 1 / sqrt(rows), so that a pass moves the values as
far whatever the length of the data. And the estimate is the particles' mean over all rows of the last
passes, where the paper takes that after the last row, which leans towards the last few rows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers, Mask
from epi_cli.compiler.constants import Constants
from epi_cli.likelihoods.filter.building import FilterPlan, most_with_history, new_swarm
from epi_cli.likelihoods.filter.replicates import Replicates, run_replicates
from epi_cli.likelihoods.filter.runner import FilterRunner
from epi_cli.rng.streams import Purpose, generator


class Round(NamedTuple):
    first_step: float
    last_step: float
    """How far a pass moves the values at the round's beginning and at its end, in their scales."""
    share: float = 1.0
    """The share of a full round's passes that it makes."""


LONGEST_STEP = 0.35
COOLING = (Round(LONGEST_STEP, 0.12), Round(0.18, 0.07), Round(0.1, 0.035), Round(0.05, 0.01))
"""The rounds of a search.

Longer steps let a search drift to a lower peak. Steps that shrink fast freeze it at a random point near
the top, where the mean of a random walk that still moves is nearer.
"""
FEWEST_PARTICLES, MOST_PARTICLES = 500, 8000
FULL_ROUND_PARTICLES = 2000
"""With more, a round makes fewer passes and checking runs, so that it takes no longer."""
AVERAGED_SHARE = 0.6
"""The share of a round's passes, at its end, that its estimate is the mean of."""
CHECKING_RUNS, FEWEST_CHECKING_RUNS = 8, 4
LEAST_GAIN = 0.5
"""A round that gains less log likelihood than this and twice the error of the gain is the last."""
SHORT_STEP = 0.075
"""A search stops early only after steps under this: rounds of longer ones end equally far off."""
PROBES = (0.05, 0.25, 1.0)
"""The sizes of the moves that test whether the final estimate is a maximum."""

# The columns of `Climb.rounds`. The estimate follows them.
LOG_LIKELIHOOD, ERROR, SD, ESTIMATE = range(4)


class Effort(NamedTuple):
    """What one round spends."""

    particles: int
    reaches: Floats
    """(passes,): how far each moves the values, in their scales."""
    checking_runs: int


class Climb(NamedTuple):
    """A search so far. This is all that it takes to go on."""

    passes: Floats
    """(passes, 1 + parameters): each pass's log likelihood, with its steps; and its mean position."""
    rounds: Floats
    """(rounds, 3 + parameters): for each that is done, what plain runs gave at its estimate."""
    positions: Floats
    """(parameters, particles): after the last pass."""

    @classmethod
    def new(cls, parameters: int) -> "Climb":
        return cls(
            np.zeros((0, 1 + parameters)),
            np.zeros((0, ESTIMATE + parameters)),
            np.zeros((parameters, 0)),
        )

    @property
    def has_levelled(self) -> bool:
        """Whether the last round gained nothing that Monte Carlo error would not explain."""
        if len(self.rounds) < 2 or not np.isfinite(self.rounds[-2:, :SD]).all():
            return False
        gain = self.rounds[-1, LOG_LIKELIHOOD] - self.rounds[-2, LOG_LIKELIHOOD]
        return bool(gain < LEAST_GAIN + 2 * math.hypot(*self.rounds[-2:, ERROR]))


@dataclass(frozen=True, kw_only=True)
class Climber:
    """IF2 for one model and its data. Positions are on the unconstrained scale."""

    plan: FilterPlan
    constants: Constants
    transform: tuple[Floats, Floats, Floats, Floats]
    """The fields of `posterior.transform.Transform`."""
    values_at: Callable[[Floats], Floats]
    """The vector of values at a position."""
    scales: Floats
    """(parameters,): the least unit of each one's steps. One whose scale is 0 stays where it starts."""
    centre: Floats
    """The middle of the priors."""
    is_initial: Mask
    """Whether each parameter affects only the initial state. Those take one step a pass, at its start."""
    passes: int
    """The number of passes in a full round."""
    particles: int | None
    """The number of particles in every round. If None, it follows from the last round's noise."""
    seed: int
    jobs: int
    halt: Integers
    cooling: tuple[Round, ...] = COOLING
    fewest_particles: int = FEWEST_PARTICLES

    def climb(
        self, number: int, start: Floats, climb: Climb, after_pass: Callable[[Climb], None]
    ) -> Climb:
        """Go on until a round gains nothing, or all are done. `number` picks the random streams."""
        while not self._is_over(climb):
            position = climb.rounds[-1, ESTIMATE:] if len(climb.rounds) else start
            climb = self._cool(number, position, climb, after_pass)
            climb = self._check(number, climb)
        return climb

    def scales_at(self, position: Floats) -> Floats:
        """The units of the steps there. A value far out in its prior shows that it needs a larger one."""
        wider = np.clip(np.abs(position - self.centre), self.scales, 1.0)
        return np.where(self.scales > 0, wider, 0.0)

    def move(self, number: int, start: Floats) -> Floats:
        """The estimate after the first round alone, with no check of it."""
        climb = self._cool(number, start, Climb.new(len(start)), lambda _: None)
        return _mean_of_last(climb.passes)

    def rounds_done(self, climb: Climb) -> float:
        """How many rounds a search has finished, plus the share that it has made of the present one."""
        done = len(climb.rounds)
        if self._is_over(climb):
            return len(self.cooling)
        return done + len(self._passes_of_round(climb)) / len(self._effort(climb, done).reaches)

    def particles_after(self, sds: Floats) -> int:
        """Enough particles for an sd near 1/2, after rounds whose checking runs had these `sds`."""
        if self.particles:
            return self.particles
        count = self.fewest_particles
        for sd in sds:
            count = enough_particles(sd, count, fewest=count)
        if self.plan.system.model.delayed:
            return min(count, most_with_history(self.plan.system, self.plan.stops))
        return count

    def best_rival(self, number: int, climb: Climb) -> Floats:
        """The likeliest of some moves from the estimate, as a row of `rounds`.

        They are along each parameter's axis, towards the priors' centre, and on in the way that it came.

        Short steps on a gentle slope look like a search that has levelled. These longer moves tell the
        two apart. The point is picked by single runs, and its likelihood is then found afresh.
        """
        estimate = climb.rounds[-1, ESTIMATE:]
        axes, onward = np.eye(len(estimate)), estimate - climb.passes[0, 1:]
        directions = np.vstack([axes, -axes, self.centre - estimate, onward])
        moves = np.vstack([size * directions for size in PROBES])
        count = self.particles_after(climb.rounds[:, SD])
        quick = self._runner(self.particles or min(count, FULL_ROUND_PARTICLES))
        heights = [
            quick.run(self.values_at(estimate + move), seed)
            for move, seed in zip(moves, self._seeds(len(moves), number, 2), strict=True)
        ]
        return self.assess(number, climb, estimate + moves[np.argmax(heights)])

    def assess(
        self, number: int, climb: Climb, position: Floats, runs: int = CHECKING_RUNS
    ) -> Floats:
        """What plain runs give at a position, as a row of `rounds`, with as many particles as `climb`."""
        runner = self._runner(self.particles_after(climb.rounds[:, SD]))
        seeds = self._seeds(runs, number, 3)
        return _as_row(run_replicates(runner, self.values_at(position), seeds), position)

    def _is_over(self, climb: Climb) -> bool:
        done = len(climb.rounds)
        if done == len(self.cooling):
            return True
        return climb.has_levelled and bool(self._effort(climb, done - 1).reaches[-1] < SHORT_STEP)

    def _effort(self, climb: Climb, index: int) -> Effort:
        """What the round with this index spends. With fewer passes, longer steps go as far."""
        count, cooling = self.particles_after(climb.rounds[:index, SD]), self.cooling[index]
        saving = 1.0 if self.particles else max(count / FULL_ROUND_PARTICLES, 1.0)
        passes = math.ceil(round(cooling.share * self.passes / saving, 6))
        reaches = math.sqrt(saving) * np.geomspace(cooling.first_step, cooling.last_step, passes)
        return Effort(
            particles=count,
            reaches=np.minimum(reaches, LONGEST_STEP),
            checking_runs=max(round(CHECKING_RUNS / saving), FEWEST_CHECKING_RUNS),
        )

    def _passes_of_round(self, climb: Climb) -> Floats:
        """The rows of `climb.passes` that follow its finished rounds."""
        earlier = sum(len(self._effort(climb, index).reaches) for index in range(len(climb.rounds)))
        return climb.passes[earlier:]

    def _runner(self, count: int) -> FilterRunner:
        return FilterRunner(self.plan, count, self.jobs, halt=self.halt)

    def _seeds(self, count: int, *key: int) -> Integers:
        return generator(self.seed, Purpose.CHAINS, *key).integers(2**63, size=(count, 4))

    def _cool(
        self, number: int, position: Floats, climb: Climb, after_pass: Callable[[Climb], None]
    ) -> Climb:
        """Make the passes that the present round still lacks."""
        (count, reaches, _), stops = self._effort(climb, len(climb.rounds)), self.plan.stops
        swarm = new_swarm(count, *self.transform)
        runner = FilterRunner(
            self.plan, count, self.jobs, swarm=swarm, constants=self.constants, halt=self.halt
        )
        values = self.values_at(position)
        # Steps follow every row but the last, and `sums` adds up the positions before each.
        steps = max(int(np.sum(stops.rows >= 0)) - 1, 0)
        for index in range(len(self._passes_of_round(climb)), len(reaches)):
            positions = climb.positions if index else np.tile(position[:, None], count)
            swarm.positions[1, :, :count] = positions
            sds = reaches[index] * self.scales_at(positions.mean(axis=1))
            swarm.sds[0] = np.where(self.is_initial, sds, sds / math.sqrt(steps + 1))
            swarm.sds[1] = np.where(self.is_initial, 0.0, swarm.sds[0])
            swarm.sums[:] = 0.0
            total = runner.run(values, self._seeds(1, number, 0, len(climb.passes))[0])
            mean = positions.mean(axis=1)
            if not np.isnan(runner.particles.effective[-1]):  # The pass got to the last row.
                positions = swarm.positions[(len(stops.times) - 1) & 1][
                    :, runner.particles.parents[-1]
                ]
                mean = (swarm.sums.sum(axis=0) + positions.sum(axis=1)) / (count * (steps + 1))
                mean = np.where(self.is_initial, positions.mean(axis=1), mean)
            mean = np.where(self.scales > 0, mean, position)
            passes = np.vstack([climb.passes, [total, *mean]])
            after_pass(climb := Climb(passes, climb.rounds, positions))
        return climb

    def _check(self, number: int, climb: Climb) -> Climb:
        """End a round with plain runs at its estimate."""
        effort = self._effort(climb, len(climb.rounds))
        estimate = _mean_of_last(self._passes_of_round(climb))
        seeds = self._seeds(effort.checking_runs, number, 1, len(climb.rounds))
        runs = run_replicates(self._runner(effort.particles), self.values_at(estimate), seeds)
        return climb._replace(rounds=np.vstack([climb.rounds, _as_row(runs, estimate)]))


def enough_particles(sd: float, count: int, fewest: int = FEWEST_PARTICLES) -> int:
    """Particles for a log likelihood with sd 1/2, if `count` gave `sd`. Variance goes as 1 / count."""
    return int(np.clip(4 * sd**2 * count, fewest, MOST_PARTICLES))


def _as_row(runs: Replicates, position: Floats) -> Floats:
    return np.array([runs.log_likelihood, runs.error, runs.sd, *position])


def _mean_of_last(passes: Floats) -> Floats:
    """A round's estimate, from its rows of `Climb.passes`."""
    return np.asarray(passes[-math.ceil(AVERAGED_SHARE * len(passes)) :, 1:].mean(axis=0))
