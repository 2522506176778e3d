"""Everything about a fit that can be checked before compiling."""

from dataclasses import dataclass

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError, suggest
from epi_cli.likelihoods.likelihood import Binding, Likelihood, Problem
from epi_cli.likelihoods.registry import choose_likelihood
from epi_cli.model.build import build_model
from epi_cli.model.scope import one_each
from epi_cli.model.structure import Model
from epi_cli.samplers.registry import choose_method
from epi_cli.solvers.system import System
from epi_cli.spec.config import at_key
from epi_cli.spec.evaluate import number
from epi_cli.spec.schema import FitSpec
from epi_cli.workflows.inputs import Inputs, load_inputs
from epi_cli.workflows.job import Job


@dataclass(frozen=True)
class FitPlan:
    system: System
    likelihood: Likelihood
    binding: Binding
    method: str
    inputs: Inputs
    end: float
    """The day up to which trajectories are reported."""
    start: Floats
    """The user's starting value for each unknown, or NaN."""

    @property
    def model(self) -> Model:
        return self.system.model


def plan_fit(job: Job) -> FitPlan:
    spec = job.config.spec
    with job.config.locating():
        model = build_model(spec, estimate=True)
        if not model.unknowns:
            raise InputError(
                "there is nothing to estimate.",
                "Give a parameter a prior, as in `priors: {beta: lognormal(0, 1)}`.",
                key=("priors",),
            )
        likelihood, solver = choose_likelihood(spec.fit.likelihood, spec.solver.method)
        method = choose_method(spec.fit.method)
        start = _starting_values(model, spec.fit)
        inputs = load_inputs(job, model, solver)
        end = _end(model, spec.fit, inputs)
        system = System(model)
        named = spec.solver.model_copy(update={"method": solver})
        binding = likelihood.bind(Problem(system, named, inputs.dataset.until(end), job.progress))
    if spec.scenarios:
        job.progress.warn("`scenarios` have no effect on a fit.")
    return FitPlan(system, likelihood, binding, method, inputs, end, start)


def _end(model: Model, spec: FitSpec, inputs: Inputs) -> float:
    timeline, first = model.timeline, inputs.dataset.times[0]
    with at_key("fit", "until"):
        end = timeline.duration if spec.until is None else timeline.day(spec.until)
        if end < first or end <= 0:
            raise InputError(
                f"that leaves nothing to fit: the first row is on {timeline.label(first)}.",
                "Move it later.",
            )
    return min(end, timeline.duration)


def _starting_values(model: Model, spec: FitSpec) -> Floats:
    start = np.full(len(model.unknowns), np.nan)
    owners = [unknown.parameter for unknown in model.unknowns]
    for name, given in spec.start.items():
        with at_key("fit", "start", name):
            if name not in owners:
                raise InputError(
                    "this is not estimated.", suggest(name, dict.fromkeys(owners), "These are:")
                )
            for index, text in enumerate(one_each(given, owners.count(name)), owners.index(name)):
                low, high = model.unknowns[index].prior.support()
                start[index] = number(text)
                if not low < start[index] < high:
                    raise InputError(
                        f"{text} is outside the prior.", f"Choose between {low:g} and {high:g}."
                    )
    return start
