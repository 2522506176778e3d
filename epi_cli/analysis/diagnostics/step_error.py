"""The discretisation error of a fixed-step ODE solver, found by halving its step."""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.paths.simulate import NO_DRAWS, Simulator

STEP_ERROR_LIMIT = 0.01


def step_error(simulator: Simulator, draw: Floats = NO_DRAWS) -> str:
    """What to say if halving the step moves some compartment by a noticeable share of its peak."""
    model, dt = simulator.model, simulator.longest_step
    coarse, better = (
        each.simulate(draw).compartments[0] for each in (simulator, simulator.with_step(dt / 2))
    )
    shares = np.abs(coarse - better).max(axis=0) / np.maximum(better.max(axis=0), 1e-9)
    if shares.max() <= STEP_ERROR_LIMIT:
        return ""
    return (
        f"The step is too long for the rates: halving it from {model.timeline.length(dt)} moves "
        f"{model.compartments[shares.argmax()]} by {shares.max():.1%} of its peak. Shorten `solver.dt`."
    )
