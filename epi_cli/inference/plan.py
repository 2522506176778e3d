"""Everything about a fit that can be checked before compiling."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epi_cli.analysis.checks import before_fit
from epi_cli.analysis.diagnostics.delays import without_early_rows
from epi_cli.analysis.nowcasting.completeness import Completeness
from epi_cli.analysis.nowcasting.reporting_gaps import refuse_reporting_gaps
from epi_cli.analysis.reporting_faults import with_faults_mended
from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.data.periods.wording import describe_periods
from epi_cli.data.strata.shares import rows_of_all
from epi_cli.errors import InputError, listing
from epi_cli.execution import Execution
from epi_cli.inference.fit_data import FitData, load_data
from epi_cli.inference.fitted_rows import fitted_rows, joined, whole_rows
from epi_cli.inference.late_reports import allowing_for_late_reports, describe_completeness
from epi_cli.inference.methods import (
    EVALUATE,
    LAPLACE,
    LEAST_SQUARES,
    POINT_METHODS,
    check_if2,
    check_method,
    check_profile,
    check_tempering,
    choose_method,
    idle_options,
)
from epi_cli.likelihoods.likelihood import Binding, Likelihood, Problem
from epi_cli.likelihoods.parts.observations import counts_events, refuse_censored
from epi_cli.likelihoods.registry import LIKELIHOODS, choose_likelihood
from epi_cli.model.build import build_model
from epi_cli.model.copies import write_out
from epi_cli.model.late_reports import Shares
from epi_cli.model.outputs import Output, series_output
from epi_cli.model.priors.start_values import at_given_values, overruled, starting_values
from epi_cli.model.shapes import Window
from epi_cli.model.structure import Model
from epi_cli.paths.observe import Periods, periods_in
from epi_cli.paths.simulate import Simulator
from epi_cli.progress import Progress
from epi_cli.rng.streams import Purpose
from epi_cli.solvers.registry import SOLVERS, implicit_solver
from epi_cli.solvers.rosenbrock import ROSENBROCK
from epi_cli.solvers.runge_kutta import RK4
from epi_cli.solvers.stiffness import is_stiff_for_step
from epi_cli.solvers.system import System
from epi_cli.spec.config import Config
from epi_cli.spec.dimensions import base_name, by_base_name
from epi_cli.spec.schema.fit import FitSpec
from epi_cli.spec.schema.solver import SolverSpec
from epi_cli.spec.timeline import Timeline

MAX_STORED_VALUES = 200_000_000


@dataclass(frozen=True, kw_only=True)
class FitPlan:
    """A fit that has passed every check, and is ready to compile."""

    config: Config
    system: System
    likelihood: Likelihood
    binding: Binding
    method: str
    data: FitData
    """All the data. The rows that are fitted are in `binding.dataset`."""
    window: Window
    start: Floats
    """The user's starting value for each estimated parameter, or NaN."""
    origin: float | None
    """The day of a cut-off or a backtest, after which nothing is known."""
    is_method_free: bool
    """Whether the config left the method to `auto`."""
    is_step_free: bool
    """Whether the config leaves `solver.dt` to the fit."""
    completeness: dict[str, Completeness]
    """How complete each series is that is still being reported."""

    @property
    def model(self) -> Model:
        return self.system.model

    @property
    def settings(self) -> FitSpec:
        """The config's `fit` section."""
        return self.config.spec.fit

    @property
    def most_draws(self) -> int:
        """How many draws a chain can keep, with their predictions, in the memory allowed."""
        size = _values_per_draw(self.model, self.binding.dataset)
        return MAX_STORED_VALUES // (self.settings.chains * size)

    @cached_property
    def outputs(self) -> dict[str, Output]:
        """What kind of value each fitted series is."""
        series = self.binding.dataset.observations
        return {
            name: series_output(
                self.model,
                name,
                distribution,
                series[name].values if name in series else np.zeros(0),
            )
            for name, distribution in self.binding.distributions.items()
        }

    @cached_property
    def row_periods(self) -> Periods:
        return periods_in(self.binding.dataset, self.model, self.binding.distributions)

    def simulator(
        self,
        times: Floats,
        seed: int = 0,
        purpose: Purpose = Purpose.PATHS,
        model: Model | None = None,
    ) -> Simulator:
        """The fit's solver and step, for its model or for one that goes on from it."""
        return Simulator(
            system=self.system if model is None else System(model),
            settings=self.binding.solver,
            times=times,
            seed=seed,
            purpose=purpose,
            is_overdispersed=self.likelihood.sees_counts
            or self.likelihood.custom_model is not None,
        )

    @cached_property
    def counted(self) -> list[str]:
        """The fitted series whose values are for the events over their periods."""
        fitted = self.binding.distributions
        return [name for name, noise in fitted.items() if counts_events(self.model, name, noise)]

    @property
    def periods(self) -> str:
        """How the fitted series' periods were read, and how complete they are, in one line."""
        if self.likelihood.events:
            return "Each row is read as the exact time of an event."
        dataset = self.binding.dataset
        observations = dict(dataset.observations)
        # A stratum of shares has rows only where it has counts.
        for members in by_base_name(self.model.share_series).values():
            observations |= dict.fromkeys(
                members, rows_of_all([observations[name] for name in members])
            )
        periods = describe_periods(
            replace(dataset, observations=observations), self.counted, self.model.timeline
        )
        return " ".join([periods, *describe_completeness(self.model, self.completeness)])

    def shares_of(self, name: str) -> Shares | None:
        """How much has been reported of one stratum's recent rows."""
        completeness = self.completeness.get(base_name(name))
        return completeness.by_stratum[name] if completeness else None


def model_to_fit(config: Config, likelihood: Likelihood, window: Window) -> Model:
    """The config's model, in which each parameter with a prior is estimated; or the likelihood's own."""
    if config.spec.dimensions and not likelihood.takes_dimensions:
        able = listing(other.name for other in LIKELIHOODS.values() if other.takes_dimensions)
        raise InputError(
            f"the {likelihood.name} likelihood takes no dimensions: its cost, or its need to see every "
            "compartment, grows too fast with the strata.",
            f"Set `fit.likelihood` to one of {able}.",
            key=("fit", "likelihood"),
        )
    if config.spec.policies and not likelihood.takes_policies and window.fitted_changes == np.inf:
        able = listing(other.name for other in LIKELIHOODS.values() if other.takes_policies)
        raise InputError(
            f"the {likelihood.name} likelihood cannot follow policies.",
            f"Set `fit.likelihood` to one of {able}.",
            key=("fit", "likelihood"),
        )
    if config.spec.starts_endemic and not likelihood.takes_endemic:
        able = listing(other.name for other in LIKELIHOODS.values() if other.takes_endemic)
        raise InputError(
            f"the {likelihood.name} likelihood cannot start from the endemic state.",
            f"Set `fit.likelihood` to one of {able}; or give counts under `initial`.",
            key=("fit", "likelihood"),
        )
    inputs = read_inputs(config)
    if likelihood.custom_model:
        model = likelihood.custom_model(config.spec, inputs, window)
    else:
        model = build_model(config.spec, inputs, estimate=True, window=window)
    if model.noisy and not likelihood.takes_noise:
        raise InputError(
            f"the {likelihood.name} likelihood cannot allow for the noise on the rate of "
            f"{base_name(model.noisy[0].name)}.",
            "Set `fit.likelihood: particle`, or remove `noise`.",
            key=("fit", "likelihood"),
        )
    if model.wholes and not likelihood.takes_shares:
        raise InputError(
            f"the {likelihood.name} likelihood cannot score {base_name(model.wholes[0].name)} as shares.",
            "Use trajectory or particle.",
            key=("fit", "likelihood"),
        )
    if model.delayed and not likelihood.takes_delays:
        raise InputError(
            f"the {likelihood.name} likelihood cannot follow {model.delayed[0].text}.",
            "Use trajectory or particle; or add compartments for the delay, with `model.stages`.",
            key=("fit", "likelihood"),
        )
    return model


def read_data(config: Config, execution: Execution, like: Config | None = None) -> FitData:
    """The data, once the config has been found fit for them.

    `like` is the same config over a shorter span, whose model is quicker to build.
    """
    spec = config.spec
    with config.locating():
        likelihood, solver = choose_likelihood(spec)
        read_inputs(config, execution.progress)
        model = model_to_fit(like or config, likelihood, Window())
        model = replace(model, timeline=Timeline.of(spec.time))
        if not model.estimated and spec.fit.method != EVALUATE:
            raise InputError(
                "there is nothing to estimate.",
                "Give a parameter a prior, as in `priors: {beta: lognormal(0, 1)}`.",
                key=("priors",),
            )
        check_method(spec.fit.method, likelihood)
        events = likelihood.events(model) if likelihood.events else None
        if likelihood.custom_model:
            model = replace(model, observations={})
        data = load_data(
            config, model, solver, execution, events=events, counts=likelihood.sees_counts
        )
        if data.truth is not None or config.is_of_a_run or like:
            return data
        return replace(data, dataset=without_early_rows(model, data.dataset, execution.progress))


def plan_fit(config: Config, execution: Execution) -> FitPlan:
    """Read a config's data, and plan the fit that it asks for."""
    return plan_fit_to(config, read_data(config, execution), execution.progress)


def plan_fit_to(
    config: Config,
    data: FitData,
    progress: Progress,
    *,
    origin: float | None = None,
    step: float | None = None,
    learnt: dict[str, Completeness] | None = None,
) -> FitPlan:
    """Plan a fit to data that have been read.

    With an `origin`, the fit sees only what could have been known on that day. `step` is a `solver.dt`
    that an earlier attempt has found to be needed, and `learnt` is that attempt's `completeness`.
    """
    spec = config.spec
    with config.locating():
        likelihood, name = choose_likelihood(spec)
        solver = spec.solver.model_copy(update={"method": name, "dt": step or spec.solver.dt})
        dataset = fitted_rows(data, spec.fit, Timeline.of(spec.time), origin)
        if likelihood.steps_by_row and origin is not None:
            dataset = whole_rows(dataset, write_out(spec).spec.model, origin)
        if likelihood.events and len(dataset.times) < len(data.dataset.times):
            raise InputError(
                f"the {likelihood.name} likelihood takes the outbreak to be over at its last row.",
                "It cannot fit part of them, or forecast. For an outbreak under way, count them per day.",
                key=("fit", "until" if origin is None else "likelihood"),
            )
        window = _window(dataset, likelihood, solver, Timeline.of(spec.time))
        if origin is not None:
            window = replace(window, known_on=origin)
        elif spec.predict.deadline:
            window = replace(window, known_on=Timeline.of(spec.time).day(spec.predict.deadline))
        elif spec.fit.until is not None and dataset.last < data.dataset.last:
            window = replace(window, known_on=Timeline.of(spec.time).day(spec.fit.until))
        model, dataset = joined(
            model_to_fit(config, likelihood, window), dataset, spec, likelihood, progress
        )
        if (
            data.truth is not None or config.is_of_a_run
        ):  # Its series were checked as they were read.
            dataset = replace(dataset, helpers=frozenset(dataset.series))
        elif origin is None and not any(
            table.known_on is not None for table in spec.tables.values()
        ):
            refuse_reporting_gaps(model, dataset)
        if not likelihood.steps_by_row:  # The others need a value in every period.
            dataset = with_faults_mended(model, dataset, progress)
        model, completeness = allowing_for_late_reports(
            model, dataset, spec.fit, likelihood, learnt or {}, progress
        )
        if spec.fit.method == EVALUATE:
            model = at_given_values(model, config)
            for name in spec.parameters:
                is_set = config.document.closest(("parameters", name)).place.startswith("--set")
                if is_set and (warning := overruled(config, f"parameters.{name}")):
                    progress.warn("no-effect", warning)
        if spec.solver.method is None and name == RK4.name:
            dt = spec.solver.dt or RK4.default_step(model.timeline)
            if dt and is_stiff_for_step(model, dt, can_shorten=spec.solver.dt is None):
                solver = solver.model_copy(update={"method": implicit_solver(progress).name})
        system, start = System(model), starting_values(model)
        binding = likelihood.bind(
            Problem(system=system, solver=solver, dataset=dataset, progress=progress, fit=spec.fit)
        )
        if spec.fit.method == LEAST_SQUARES:
            refuse_censored(binding.dataset, "least squares", model.timeline)
        method = choose_method(spec.fit.method, likelihood, binding)
        if method not in POINT_METHODS:
            _refuse_too_many_draws(spec.fit, method, _values_per_draw(model, dataset))
        check_if2(method, model)
        check_tempering(method, model)
        check_profile(spec.fit.profile, method, model)
        progress.report(*before_fit(model, dataset, binding.dataset))
    for name in write_out(spec).spec.derived if likelihood.custom_model else ():
        if name not in model.derived:
            progress.warn(
                "derived-left-out",
                f"derived.{name} is left out: it uses a parameter that this fit does not give.",
            )
    for key in idle_options(spec.fit, method, likelihood):
        progress.warn(
            "no-effect",
            f"fit.{key} has no effect on {method} with the {likelihood.name} likelihood.",
        )
    return FitPlan(
        config=config,
        system=system,
        likelihood=likelihood,
        binding=binding,
        method=method,
        data=data,
        window=window,
        start=start,
        origin=origin,
        is_step_free=spec.solver.dt is None,
        is_method_free=spec.fit.method == "auto",
        completeness=completeness,
    )


def with_step(plan: FitPlan, step: float | None, progress: Progress) -> FitPlan:
    """The same fit with another `solver.dt`."""
    return plan_fit_to(
        plan.config, plan.data, progress, origin=plan.origin, step=step, learnt=plan.completeness
    )


def with_config(plan: FitPlan, config: Config, progress: Progress) -> FitPlan:
    """The same rows under a config that has other priors."""
    return plan_fit_to(config, plan.data, progress, origin=plan.origin, learnt=plan.completeness)


def _values_per_draw(model: Model, dataset: Dataset) -> int:
    terms = len(dataset.series) - len(model.share_series) + len(model.wholes)
    return len(model.estimated) + 2 * len(dataset.times) * terms


def _refuse_too_many_draws(spec: FitSpec, method: str, values_per_draw: int) -> None:
    chains = 1 if method == LAPLACE else spec.chains
    if (
        chains * ((spec.draws or 1000) + (spec.warmup or 0) / 10) * values_per_draw
        > MAX_STORED_VALUES
    ):
        raise InputError(
            f"the draws and their predictions would pass {MAX_STORED_VALUES:,} values.",
            "Keep fewer draws, and raise `fit.thin` to run as long.",
            key=("fit", "draws"),
        )


def _window(
    dataset: Dataset, likelihood: Likelihood, solver: SolverSpec, timeline: Timeline
) -> Window:
    """The span that is fitted, and how a jump at an estimated time must be blurred for this solver."""
    step = solver.dt or SOLVERS[str(solver.method)].default_step(timeline)
    if likelihood.steps_by_row:
        step = float(np.diff(np.union1d(0, dataset.times)).min(initial=np.inf))
    if solver.method in (RK4.name, ROSENBROCK.name) and timeline.unit != "day":
        return Window(dataset.last, blur=max(2 * (step or RK4.default_step(timeline) or 0), 1.0))
    if step is None or solver.method in (RK4.name, ROSENBROCK.name) or step == np.inf:
        return Window(dataset.last)
    return Window(dataset.last, blur=max(step, 1.0), lead=step / 2)
