"""Everything about a fit that can be checked before compiling."""

from dataclasses import dataclass

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset
from epi_cli.errors import InputError, suggest
from epi_cli.likelihoods.likelihood import Binding, Likelihood, Problem
from epi_cli.likelihoods.registry import choose_likelihood
from epi_cli.model.build import build_model
from epi_cli.model.scope import one_each
from epi_cli.model.shapes import Window
from epi_cli.model.structure import Model
from epi_cli.samplers.registry import check_method, choose_method
from epi_cli.solvers.registry import SOLVERS
from epi_cli.solvers.runge_kutta import RK4
from epi_cli.solvers.system import System
from epi_cli.spec.config import at_key
from epi_cli.spec.evaluate import number
from epi_cli.spec.schema import FitSpec, SolverSpec
from epi_cli.spec.timeline import Timeline
from epi_cli.workflows.inputs import Inputs, load_inputs
from epi_cli.workflows.job import Job


@dataclass(frozen=True)
class FitPlan:
    system: System
    likelihood: Likelihood
    binding: Binding
    method: str
    inputs: Inputs
    window: Window
    start: Floats
    """The user's starting value for each unknown, or NaN."""

    @property
    def model(self) -> Model:
        return self.system.model


def read_inputs(job: Job) -> Inputs:
    """The data, once the config has been found fit for them."""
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
        check_method(spec.fit.method, likelihood)
        events = likelihood.events(model) if likelihood.events else None
        return load_inputs(job, model, solver, events, likelihood.sees_counts)


def plan_fit(job: Job, inputs: Inputs | None = None, origin: float | None = None) -> FitPlan:
    """With an `origin`, the fit sees only what could have been known on that day."""
    spec, inputs = job.config.spec, inputs or read_inputs(job)
    with job.config.locating():
        likelihood, name = choose_likelihood(spec.fit.likelihood, spec.solver.method)
        solver = spec.solver.model_copy(update={"method": name})
        dataset = _fitted_rows(inputs.dataset, spec.fit, Timeline.of(spec.time), origin)
        if likelihood.events and len(dataset.times) < len(inputs.dataset.times):
            raise InputError(
                f"the {likelihood.name} likelihood takes the outbreak to be over at its last row.",
                "Fit all of the rows. For an outbreak under way, count them per day.",
                key=("fit", "until"),
            )
        window = _window(dataset, likelihood, solver)
        system = System(build_model(spec, estimate=True, window=window))
        start = _starting_values(system.model, spec.fit)
        binding = likelihood.bind(Problem(system, solver, dataset, job.progress))
        method = choose_method(spec.fit.method, likelihood, binding)
    return FitPlan(system, likelihood, binding, method, inputs, window, start)


def _fitted_rows(
    dataset: Dataset, spec: FitSpec, timeline: Timeline, origin: float | None
) -> Dataset:
    with at_key(*(("fit", "until") if origin is None else ("predict",))):
        rows = dataset if spec.until is None else dataset.until(timeline.day(spec.until))
        rows = rows if origin is None else dataset.as_known_on(origin)
        if not len(rows.times) or (len(rows.times) < len(dataset.times) and rows.last <= 0):
            raise InputError(
                f"that leaves nothing to fit: the first row is on {timeline.label(dataset.times[0])}.",
                "Move it later.",
            )
    return rows.until(rows.last)


def _window(dataset: Dataset, likelihood: Likelihood, solver: SolverSpec) -> Window:
    step = solver.dt or SOLVERS[str(solver.method)].default_dt
    if likelihood.steps_by_row:
        step = float(np.diff(np.union1d(0, dataset.times)).min(initial=np.inf))
    if step is None or solver.method == RK4.name or step == np.inf:
        return Window(dataset.last)
    return Window(dataset.last, blur=max(step, 1.0), lead=step / 2)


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
