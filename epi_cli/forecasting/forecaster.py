"""Going on from the last fitted row, once for each posterior draw."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.analysis.theory.roles import cases
from epi_cli.analysis.theory.stratified_roles import roles_of
from epi_cli.arrays import Floats
from epi_cli.data.dataset import Observations
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.data.periods.reporting_intervals import Rhythm
from epi_cli.errors import InputError
from epi_cli.execution import Execution
from epi_cli.forecasting.forecast import Forecast, rhythms_of
from epi_cli.forecasting.nowcast import draw_nowcast, open_rows
from epi_cli.inference.plan import FitPlan, model_to_fit
from epi_cli.inference.predictive import paths_given_data
from epi_cli.likelihoods.delays.convolution import spacing_for
from epi_cli.likelihoods.delays.paths import delayed_counts, source_flows
from epi_cli.likelihoods.parts.counters import open_period_starts
from epi_cli.likelihoods.parts.covariates import covariates_by_series, with_covariates
from epi_cli.model.priors.unknowns import in_dependency_order
from epi_cli.model.strata.inputs import held_inputs
from epi_cli.model.structure import Model
from epi_cli.rng.streams import Purpose, generator
from epi_cli.solvers.ensemble import Ensemble, thin_out
from epi_cli.solvers.overdispersed import OverdispersedSteps
from epi_cli.solvers.registry import SOLVERS
from epi_cli.solvers.system import System
from epi_cli.spec.config import Config
from epi_cli.spec.dimensions import base_name, by_base_name
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.schema.solver import SolverSpec
from epi_cli.spec.timeline import with_multiples
from epi_cli.workflows.shared.paths import variables_at_rows

MIN_PATHS, MAX_PATHS = 1000, 8000
"""A particle filter gets the fewest, since each path's start costs several runs of it."""
MAX_STATE_VALUES = 2_000_000
"""The most that all paths hold at one time, unless they would then be too few."""
MAX_FLOW_VALUES = 20_000_000
"""The same for the flows that delays follow, over the whole past."""
ALIVE = 0.5
"""An outbreak with fewer infected than this has ended."""


class _Paths(NamedTuple):
    """Every draw's path over some span, and at closer times the flows that its delays follow."""

    times: Floats
    values: Floats
    """(paths, times, compartments + transitions)."""
    flow_times: Floats
    flows: Floats
    """(paths, delayed counts, flow times)."""

    def delayed_counts(self, model: Model, draws: Floats, spacing: float, ends: Floats) -> Floats:
        """What follows from these flows alone, since the end before. `ends` begin at 0."""
        times = np.union1d(self.flow_times, [0.0, ends[-1]])
        flows = np.zeros((*self.flows.shape[:2], len(times)))
        flows[..., np.searchsorted(times, self.flow_times)] = self.flows
        return delayed_counts(model, draws, flows, times, spacing, ends)


class Forecaster:
    """Forecasts from one fit.

    Its scenarios share each draw's state at the origin, and the random streams.
    """

    def __init__(self, plan: FitPlan, draws: Floats, execution: Execution) -> None:
        self.plan, self.execution = plan, execution
        self.origin = plan.window.last
        # A point estimate still has process and observation noise to average over.
        most = MIN_PATHS if plan.likelihood.is_estimated else MAX_PATHS
        most = min(most, max(MIN_PATHS, MAX_STATE_VALUES // plan.system.path_width))
        self.spacing = spacing_for(plan.binding.solver.dt)
        flows = len(plan.model.delayed) * self.origin / self.spacing
        most = min(most, max(MIN_PATHS, int(MAX_FLOW_VALUES / max(flows, 1))))
        count = min(max(len(draws), MIN_PATHS), most)
        self.draws = draws[np.arange(count) * len(draws) // count]
        self.rhythms = rhythms_of(plan)
        self.open_rows = open_rows(plan)
        self.past = self._paths_to_origin()
        self.nowcast = self._nowcast() if self.open_rows else None

    def _paths_to_origin(self) -> _Paths:
        """Each draw's path up to the origin: given the data, or else simulated."""
        plan = self.plan
        if given := paths_given_data(plan, self.draws, self.execution):
            times, paths = given[0], given[1][..., : plan.system.path_width]
            return _Paths(times, paths, times, source_flows(plan.model, paths))
        marks = [np.array([0, self.origin]), open_period_starts(plan.model, plan.binding.dataset)]
        marks += [times for own in self.open_rows.values() for times in (own.starts, own.ends)]
        ensemble = Ensemble(
            system=plan.system,
            spec=plan.binding.solver,
            times=np.unique(np.concatenate(marks)),
            seed=self.execution.seed,
        )
        return self._run(ensemble, self.draws)

    def _run(self, ensemble: Ensemble, draws: Floats, states: Floats | None = None) -> _Paths:
        model, times = ensemble.system.model, ensemble.times
        fine = ensemble.at(with_multiples(times, self.spacing)) if model.delayed else ensemble

        def work(block: range) -> tuple[Floats, Floats]:
            rows = slice(block.start, block.stop)
            paths = fine.run(block, draws[rows], None if states is None else states[rows])
            thinned = thin_out(len(model.compartments), paths, fine.times, times)
            return thinned, source_flows(model, paths)

        paths, flows = zip(*fine.map(work, len(draws), self.execution.jobs), strict=True)
        return _Paths(times, np.concatenate(paths), fine.times, np.concatenate(flows))

    def _nowcast(self) -> Forecast:
        plan, seed = self.plan, self.execution.seed
        model = with_covariates(
            model_to_fit(plan.config, plan.likelihood, plan.window), self._known()
        )
        draws = self._draws_with_new_knots(model)
        delayed = self.past.delayed_counts(model, draws, self.spacing, self.past.times)
        whole, values = np.concatenate([self.past.values, delayed], axis=2), {}
        seen: dict[bytes, dict[str, Floats]] = {}  # Most strata share their periods.
        for name, rows in self.open_rows.items():
            periods = rows.starts, rows.ends
            if (key := np.concatenate(periods).tobytes()) not in seen:
                seen[key] = variables_at_rows(model, draws, whole, self.past.times, *periods)
            eventual = model.observations[name]
            values[name] = draw_nowcast(plan, name, rows, eventual, seen[key], self.draws, seed)
        rhythms = {name: self.rhythms[name] for name in values}
        self._add_totals(values, rhythms)
        times = {base_name(name): own.ends for name, own in self.open_rows.items()}
        return Forecast(
            timeline=model.timeline,
            strata=model.strata,
            origin=self.origin,
            rhythms=rhythms,
            times={name: times[base_name(name)] for name in values},
            values=values,
        )

    def _known(self) -> dict[str, Observations]:
        dataset, origin = self.plan.data.dataset, self.plan.origin
        return (dataset if origin is None else dataset.as_known_on(origin)).observations

    def forecast(
        self, config: Config, made_on: float, end: float, cap: float | None = None
    ) -> Forecast:
        """The forecast of one scenario's config up to day `end`; with a `cap`, also its final size.

        The final size is that within `cap` days. `made_on` is the origin, or a later day up to
        which there was nothing more to fit.
        """
        plan, size = self.plan, len(self.plan.model.compartments)
        quickest = min(self.rhythms.values(), key=lambda rhythm: rhythm.spacing)
        ends = {own: own.ends_covering(self.origin, end) for own in self.rhythms.values()}
        starts = {own: np.maximum(own.starts(times), 0) for own, times in ends.items()}
        last = quickest.ends_covering(self.origin, self.origin + (cap or 0))[-1:]
        marks = np.unique(np.concatenate([[self.origin], *ends.values(), *starts.values(), last]))
        marks = marks[marks >= self.origin]
        with config.locating():
            model = self._model(config, made_on, float(marks[-1]), ends)
            draws, ensemble = self._draws_with_new_knots(model), self._ensemble(model, marks)
            future = self._run(ensemble, draws, np.maximum(self.past.values[:, -1, :size], 0))
        whole_times = np.append(self.past.times, marks[1:])
        # Events before the origin keep the delays that were fitted, whatever the scenario.
        delayed = self.past.delayed_counts(plan.model, self.draws, self.spacing, whole_times)
        delayed += future.delayed_counts(model, draws, self.spacing, whole_times)
        paths = np.hstack([self.past.values, future.values[:, 1:]])
        whole = np.concatenate([paths, delayed], axis=2) if model.delayed else paths
        variables = {
            own: variables_at_rows(model, draws, whole, whole_times, starts[own], times)
            for own, times in ends.items()
        }
        shapes = {own: (len(draws), len(times)) for own, times in ends.items()}
        states = model.compartments + model.transition_names
        values = {name: variables[quickest][name] for name in states if name not in model.routes}
        for name, tree in model.varying.items():
            values[name] = np.broadcast_to(evaluate(tree, variables[quickest]), shapes[quickest])
        rhythms = dict.fromkeys(values, quickest)
        rng = generator(self.execution.seed, Purpose.FORECAST_NOISE)
        for name, fitted in plan.binding.distributions.items():
            if fitted:
                own = rhythms[name] = self.rhythms[name]
                values[name] = model.observations.get(name, fitted).draw(
                    variables[own], shapes[own], rng
                )
        self._add_totals(values, rhythms)
        times = {name: ends[own] for name, own in rhythms.items()}
        forecast = Forecast(
            timeline=model.timeline,
            strata=model.strata,
            origin=self.origin,
            rhythms=rhythms,
            times=times,
            values=values,
            nowcast=self.nowcast,
        )
        return forecast if cap is None else self._with_final_size(forecast, paths)

    def _add_totals(self, values: dict[str, Floats], rhythms: dict[str, Rhythm]) -> None:
        """Add up each series of counts over its strata, path by path, if they share their periods."""
        fitted, counted = self.plan.binding.distributions, self.plan.counted
        for name, members in by_base_name(own for own in fitted if own in values).items():
            distribution, periods = fitted[members[0]], {rhythms[own] for own in members}
            is_count = members[0] in counted or (distribution and distribution.family.is_discrete)
            if members != [name] and is_count and len(periods) == 1:
                values[name] = np.sum([values[own] for own in members], axis=0)
                rhythms[name] = periods.pop()

    def _model(
        self, config: Config, made_on: float, end: float, ends: dict[Rhythm, Floats]
    ) -> Model:
        """A scenario's model, carried on to day `end`."""
        plan = self.plan
        window = replace(plan.window, forecast_end=end, changes_from=made_on)
        model = model_to_fit(config, plan.likelihood, window)
        if (model.compartments, model.transition_names) != (
            plan.model.compartments,
            plan.model.transition_names,
        ):
            raise InputError(
                "a forecast must keep the fitted compartments and transitions.",
                "Give the model the transition from the outset, at a rate of 0.",
                key=("model",),
            )
        if [own.sources for own in model.delayed] != [own.sources for own in plan.model.delayed]:
            raise InputError(
                "a forecast must delay the transitions that the fit did.",
                "Put the same delayed(...) under `derived` from the outset.",
            )
        dataset, known = plan.data.dataset, self._known()
        for warning in (
            *self._past_introductions(config),
            *read_inputs(config).warnings,
            *held_inputs(model.inputs, model.timeline, end),
        ):
            self.execution.progress.warn(warning)
        for name, given in model.inputs.items():
            is_held_out = plan.origin is None and self.origin < dataset.last
            if is_held_out and given.course and given.course.known_on[-1] > self.origin:
                self.execution.progress.warn(
                    f"The forecast uses the input {name} beyond `fit.until`. To hide those rows, use "
                    f"`predict.cutoffs`. If they were known then, set `inputs.{name}.known_ahead: true`."
                )
        for name, covariates in covariates_by_series(model).items():
            for covariate in covariates:
                own = known[covariate].take(known[covariate].is_present)
                if name in self.rhythms and not np.isin(ends[self.rhythms[name]], own.ends).all():
                    self.execution.progress.warn(
                        f"Where {base_name(covariate)} has no row, its last value is used to forecast "
                        f"{base_name(name)}."
                    )
        return with_covariates(model, known)

    def _past_introductions(self, config: Config) -> list[str]:
        """A warning for each of a scenario's own introductions that comes too early to be made."""
        timeline = self.plan.model.timeline
        return [
            f"A scenario's introduction into {own.to} is left out up to {timeline.label(self.origin)}, "
            "since the forecast goes on from the end of that day. Give it a later time."
            for own in config.spec.introductions
            if own not in self.plan.config.spec.introductions
            and timeline.day(own.at) <= self.origin
        ]

    def _draws_with_new_knots(self, model: Model) -> Floats:
        """The draws, with new knots for the random walks that go on."""
        if not model.unknowns:  # The likelihood was evaluated at given values.
            return self.draws
        known = dict(zip(self.plan.model.unknown_names, self.draws.T, strict=True))
        for unknown in in_dependency_order(list(model.unknowns)):
            if unknown.name not in known:
                rng = generator(self.execution.seed, Purpose.WALKS, *unknown.name.encode())
                known[unknown.name] = unknown.prior.draw(known, (len(self.draws),), rng)
        return np.column_stack([known[name] for name in model.unknown_names])

    def _ensemble(self, model: Model, times: Floats) -> Ensemble:
        solver = self.plan.binding.solver
        if not SOLVERS[str(solver.method)].is_stochastic:
            # A rate may walk to where the fit's fixed step would be too long.
            solver = SolverSpec(method="rk45", tolerance=1e-6)
        has_step_distributions = self.plan.likelihood.sees_counts or self.plan.likelihood.own_model
        kind = OverdispersedSteps if has_step_distributions and model.observations else Ensemble
        return kind(
            system=System(model),
            spec=solver,
            times=times,
            seed=self.execution.seed,
            purpose=Purpose.FORECAST,
        )

    def _with_final_size(self, forecast: Forecast, whole: Floats) -> Forecast:
        linear = Linearisation(self.plan.system)
        linear.set_unknowns(np.median(self.draws, axis=0))
        if (roles := roles_of(linear)) is None:
            raise InputError(
                "nothing spreads in this model, so it has no final size.",
                "Remove this key.",
                key=("predict", "final_size"),
            )
        for doubt in roles.doubts:
            self.execution.progress.warn(doubt)
        is_alive = whole[:, -1, roles.people].sum(axis=1) >= ALIVE
        sizes = cases(self.plan.model, roles.counted, whole)
        return replace(forecast, final_sizes=sizes, is_alive=is_alive.astype(float))
