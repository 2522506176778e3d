"""The step of a fixed-step solver, where the config leaves it to the rates.

A fixed step biases every rate by about half of the step times that rate. Near the threshold of an
epidemic, a peak moves ten times as much. So the step is judged by its effect on a pilot run.
"""

import math
from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import ComputationError
from epi_cli.paths.paths import Paths
from epi_cli.paths.simulate import MAX_PATH_VALUES, NO_DRAWS, STEP_KEY, Simulator
from epi_cli.progress import Progress
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.timeline import snap

MAX_SHIFT = 0.005
"""How far halving the step may move a peak or a total. The step's own error is about twice that."""
MAX_DIVISION = 1024
MAX_STEPS = 2_000_000
PILOT_TIMES = 4000
FEWEST_PEOPLE = 10.0
"""A shift is measured against at least this many people."""
LONGEST_ENDEMIC_STEP = 0.1
"""Times the fastest rate per person. A quarter of that is added to the spread about an equilibrium."""


def _pilot(simulator: Simulator) -> Simulator:
    """The simulator without chance, with many output times that cut none of its steps."""
    first, last = simulator.times[[0, -1]]
    count = min(PILOT_TIMES, MAX_PATH_VALUES // (2 * simulator.system.path_width))
    dt = float(simulator.settings.dt or 1.0)
    spacing = dt * math.ceil((last - first) / max(count, 1) / dt)
    times = np.union1d(snap(np.arange(first, last - 1e-6, spacing)), [last])
    return replace(simulator, times=times, is_mean=True, is_overdispersed=False)


def _summed_over_strata(paths: Paths) -> Floats:
    """(times, families): each compartment, and each transition's count so far."""
    model = paths.model
    names = [*model.compartments, *model.transition_names]
    families = np.array(list(map(base_name, names)))
    values = np.hstack([paths.compartments[0], paths.counts[0].cumsum(axis=0)])
    return np.add.reduceat(values, np.flatnonzero(families != np.roll(families, 1)), axis=1)


def _shift(pilot: Simulator, dt: float, draw: Floats, states: Floats | None) -> float:
    """The greatest relative change in a peak or a total when the step is halved.

    An ODE has one path, which is read day by day, so there the change at any time counts.
    """
    coarse, fine = (
        _summed_over_strata(pilot.with_step(step).simulate(draw, states=states))
        for step in (dt, dt / 2)
    )
    changes = np.abs(coarse - fine).max(axis=0)
    if pilot.solver.is_stochastic:
        changes = np.abs(coarse.max(axis=0) - fine.max(axis=0))
    return float(np.max(changes / np.maximum(fine.max(axis=0), FEWEST_PEOPLE)))


def step_for_rates(
    simulator: Simulator, progress: Progress, draw: Floats = NO_DRAWS, states: Floats | None = None
) -> float:
    """The simulator's step, halved as often as it takes to keep the bias within about 1%."""
    pilot, dt = _pilot(simulator), float(simulator.settings.dt or 1.0)
    shortest = max(dt / MAX_DIVISION, np.ptp(simulator.times) / MAX_STEPS)
    if simulator.model.endemic and simulator.solver.is_stochastic and states is None:
        # The pilot stands still there, and so shows no bias.
        fastest = fastest_exit(simulator, draw)
        while dt * fastest > LONGEST_ENDEMIC_STEP and dt / 2 >= shortest:
            dt /= 2
    while True:
        try:
            shift = _shift(pilot, dt, draw, states)
        except ComputationError as error:
            if error.key != STEP_KEY:  # The run itself will tell, if it is true of that too.
                return dt
            shift = 4 * MAX_SHIFT
        if shift <= MAX_SHIFT:
            return dt
        if dt / 2 < shortest:
            progress.warn(
                "step-too-long",
                f"Even a step of {simulator.model.timeline.length(dt)} is too long for the rates: "
                f"halving it moves a peak or a "
                f"total by {shift:.1%}. Shorten `solver.dt`, or use a solver without a fixed step.",
            )
            return dt
        dt /= 4 if shift > 2.5 * MAX_SHIFT and dt / 4 >= shortest else 2


def fastest_exit(simulator: Simulator, draw: Floats = NO_DRAWS) -> float:
    """The greatest mean rate per person, along a pilot run, at which any compartment is left."""
    paths, model = _pilot(simulator).simulate(draw), simulator.model
    people, counts = paths.compartments[0], paths.counts[0].sum(axis=0)
    leavers = np.bincount(simulator.system.sources, counts, len(model.compartments) + 1)[1:]
    person_days = np.diff(paths.times) @ (people[1:] + people[:-1]) / 2
    is_used = (leavers >= 1) & (person_days > 0)
    return float(np.max(leavers[is_used] / person_days[is_used], initial=0.0))
