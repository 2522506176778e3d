"""The discretisation error of a fixed-step ODE solver, found by halving its step."""

from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.solvers.ensemble import Ensemble

STEP_ERROR_LIMIT = 0.01


def step_error(ensemble: Ensemble, draw: Floats) -> str:
    """What to say if halving the step moves some compartment by a noticeable share of its peak."""
    model, dt = ensemble.system.model, ensemble.longest_step
    finer = replace(ensemble, spec=ensemble.spec.model_copy(update={"dt": dt / 2}))
    coarse, better = (
        own.run(range(1), draw)[0, :, : len(model.compartments)] for own in (ensemble, finer)
    )
    shares = np.abs(coarse - better).max(axis=0) / np.maximum(better.max(axis=0), 1e-9)
    if shares.max() <= STEP_ERROR_LIMIT:
        return ""
    return (
        f"The step is too long for the rates: halving it from {dt:g} moves "
        f"{model.compartments[shares.argmax()]} by {shares.max():.1%} of its peak. Shorten `solver.dt`."
    )
