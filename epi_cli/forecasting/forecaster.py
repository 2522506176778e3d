"""Going on from the last fitted row, once for each posterior draw."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from epi_cli.analysis.diagnostics.inputs import uncovered_inputs
from epi_cli.analysis.diagnostics.likely_mistakes import is_running_total
from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.analysis.theory.roles import Roles, cases
from epi_cli.analysis.theory.stratified_roles import roles_of
from epi_cli.arrays import Floats
from epi_cli.data.dataset import Observations
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.data.periods.reporting_intervals import ReportingInterval
from epi_cli.errors import ComputationError, InputError
from epi_cli.execution import Execution
from epi_cli.forecasting.forecast import Forecast, reporting_intervals_of
from epi_cli.forecasting.nowcast import draw_nowcast, open_rows
from epi_cli.forecasting.running_totals import continued_total, never_falls
from epi_cli.forecasting.scenarios import FOR_THE_PAST, draws_for, in_mixed_order, scenario_model
from epi_cli.forecasting.sizes import block_size, path_count, room_for
from epi_cli.inference.plan import FitPlan, model_to_fit
from epi_cli.inference.predictive import paths_given_data
from epi_cli.likelihoods.parts.counters import open_period_starts
from epi_cli.likelihoods.parts.covariates import covariates_by_series, with_covariates
from epi_cli.model.changes import refuse_dropped_introductions
from epi_cli.model.distribution import Distribution
from epi_cli.model.outputs import Output, outputs_of
from epi_cli.model.structure import Model
from epi_cli.paths.observe import Periods, observe, times_for
from epi_cli.paths.outcomes.measures import (
    Measures,
    joined_measures,
    measures_of,
    refuse_late_spans,
)
from epi_cli.paths.outcomes.times import times_for_outcomes
from epi_cli.paths.paths import Paths, joined
from epi_cli.paths.policies import last_states_for, with_switches_from_cells
from epi_cli.paths.simulate import STEP_KEY, Simulator
from epi_cli.rng.streams import Purpose, generator
from epi_cli.solvers.runge_kutta import RK4
from epi_cli.spec.config import Config
from epi_cli.spec.dimensions import base_name, by_base_name
from epi_cli.spec.evaluate import evaluate

Result = TypeVar("Result")

MAX_SHORTENINGS = 3
ALIVE = 0.5
"""An outbreak with fewer infected than this has ended."""


class Forecaster:
    """Forecasts from one fit.

    Its scenarios share each draw's state at the origin, and the random streams. Outcomes and the
    switches of policies are kept only `with_measures`. No row settles a share, so forecasts of those go
    back to the day `since`. Given the day on which forecasts will `end`, long ones get fewer paths.
    """

    def __init__(
        self,
        plan: FitPlan,
        draws: Floats,
        execution: Execution,
        with_measures: bool = False,
        since: float | None = None,
        end: float | None = None,
    ) -> None:
        self.plan, self.execution, self.with_measures = plan, execution, with_measures
        self.origin = plan.window.last
        self.intervals = reporting_intervals_of(plan)
        self.draws = in_mixed_order(draws, path_count(plan, len(draws), end))
        self.open_rows = open_rows(plan)
        self.past_shares = self._periods_of_past_shares(
            self.origin if since is None else since - 1e-6
        )
        self.past, self.past_measures = self._paths_to_origin()
        self.nowcast = self._nowcast() if self.open_rows else None

    def _periods_of_past_shares(self, since: float) -> Periods:
        periods = {}
        for name in self.plan.model.share_series:
            ends = self.intervals[name].ends_between(max(min(since, self.origin), 0), self.origin)
            periods[name] = np.maximum(self.intervals[name].starts(ends), 0), ends
        return periods

    def _paths_to_origin(self) -> tuple[Paths, Measures | None]:
        """Each draw's path up to the origin: given the data, or else simulated."""
        plan = self.plan
        if given := paths_given_data(plan, self.draws, self.execution):
            if not self.with_measures:
                return given[0], None
            return given[0], measures_of(with_switches_from_cells(given[0]), is_smooth=False)
        marks = [np.array([0, self.origin]), open_period_starts(plan.model, plan.binding.dataset)]
        marks += [
            rows.ends[rows.is_present][-1:] for rows in plan.binding.dataset.observations.values()
        ]
        marks += [times for rows in self.open_rows.values() for times in (rows.starts, rows.ends)]
        marks += [times_for(self.past_shares)]
        simulator = plan.simulator(np.unique(np.concatenate(marks)), self.execution.seed)
        blocks = self._blocks(simulator, self.draws, self.origin, lambda paths: paths)
        paths, measures = zip(*blocks, strict=True)
        return joined(paths, self.draws), _joined(measures)

    def _blocks(
        self,
        simulator: Simulator,
        draws: Floats,
        until: float,
        work: Callable[[Paths], Result],
        past: Paths | None = None,
    ) -> Iterator[tuple[Result, Measures | None]]:
        """What `work` makes of each block of paths, from the start or from where the past ends.

        The paths are at the simulator's times, and any measures of them go up to day `until`.
        """
        times, is_smooth = simulator.times, not simulator.solver.is_stochastic
        states = last_states_for(simulator.model, draws, past) if past else None
        simulator = replace(simulator, past=past.flows if past else ())
        if self.with_measures:
            measured = replace(simulator, times=times[times <= until])
            finer = np.union1d(times, times_for_outcomes(measured, draws, states))
            simulator = replace(simulator, times=finer)

        def of_block(paths: Paths) -> tuple[Result, Measures | None]:
            if not self.with_measures:
                return work(paths), None
            before = past.of_block(paths.numbers) if past else None
            return work(paths.thinned(times)), measures_of(paths.until(until), is_smooth, before)

        # A block's noise has one stream, which scenarios can share only if their blocks are the same.
        size = block_size(self.plan, times) if past else None
        return simulator.map(
            of_block, draws, states=states, jobs=self.execution.jobs, block_size=size
        )

    def _from_origin(
        self, model: Model, times: Floats, gather: Callable[[Simulator, Floats], Result]
    ) -> Result:
        """What `gather` makes of a simulator from the origin on and its draws. It has the fit's step.

        A rate may walk to where that step breaks down. `rk4` only stands for the ODE, so it is shortened.
        """
        simulator = self.plan.simulator(times, self.execution.seed, Purpose.FORECAST, model)
        draws = self.draws_for(model)
        for _ in range(MAX_SHORTENINGS):
            try:
                return gather(simulator, draws)
            except ComputationError as error:
                if error.key != STEP_KEY or simulator.solver is not RK4:
                    raise
            simulator = simulator.with_step(simulator.longest_step / 4)
            self.execution.progress.note(
                "step-shortened",
                "The fit's step is too long for the rates that some paths reach, so it is shortened.",
            )
        return gather(simulator, draws)

    def whole_paths(self, model: Model, times: Floats) -> Paths:
        """Each draw's path through the data, and on to those of `times` that come after the origin."""
        later = np.append(self.origin, times[times > self.origin])
        if len(later) == 1:
            return replace(self.past, model=model, draws=self.draws_for(model))

        def gather(simulator: Simulator, draws: Floats) -> Paths:
            blocks = self._blocks(simulator, draws, later[-1], lambda paths: paths, self.past)
            return joined([paths for paths, _ in blocks], draws)

        return self.past.followed_by(self._from_origin(model, later, gather))

    def draws_for(self, model: Model) -> Floats:
        return draws_for(model, self.plan.model, self.draws, self.execution.seed)

    def _nowcast(self) -> Forecast:
        plan, seed = self.plan, self.execution.seed
        model = with_covariates(
            model_to_fit(plan.config, plan.likelihood, plan.window), self._known()
        )
        past, values = replace(self.past, model=model, draws=self.draws_for(model)), {}
        for name, rows in self.open_rows.items():
            variables, eventual = past.over(rows.starts, rows.ends), model.observations[name]
            values[name] = draw_nowcast(plan, name, rows, eventual, variables, self.draws, seed)
        intervals = {name: self.intervals[name] for name in values}
        totals = self._totals(intervals)
        values = _with_totals(values, totals)
        intervals |= {name: intervals[members[0]] for name, members in totals.items()}
        times = {base_name(name): rows.ends for name, rows in self.open_rows.items()}
        return Forecast(
            timeline=model.timeline,
            strata=model.strata,
            origin=self.origin,
            intervals=intervals,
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
        plan = self.plan
        shortest = min(self.intervals.values(), key=lambda interval: interval.spacing)
        in_use = self.intervals.values()
        ends = {interval: interval.ends_covering(self.origin, end) for interval in in_use}
        starts = {interval: np.maximum(interval.starts(ends[interval]), 0) for interval in ends}
        last = shortest.ends_covering(self.origin, self.origin + (cap or 0))[-1:]
        marks = np.unique(np.concatenate([[self.origin], *ends.values(), *starts.values(), last]))
        marks = marks[marks >= self.origin]
        horizon = max(float(each[-1]) for each in ends.values())
        with config.locating():
            model = self._model(config, made_on, float(marks[-1]), ends)
            if self.with_measures:
                refuse_late_spans(model, horizon)
        noisy = {
            name: model.observations.get(name, fitted)
            for name, fitted in plan.binding.distributions.items()
            if fitted
        }
        outputs = [output for output in outputs_of(model) if output.name not in model.hidden]
        intervals = {output.name: shortest for output in outputs} | {
            name: self.intervals[name] for name in noisy
        }
        periods = {name: (starts[intervals[name]], ends[intervals[name]]) for name in noisy}
        for name, (earlier_starts, earlier_ends) in self.past_shares.items():
            periods[name] = (
                np.append(earlier_starts, periods[name][0]),
                np.append(earlier_ends, periods[name][1]),
            )
        totals = self._totals(intervals)
        intervals |= {name: intervals[members[0]] for name, members in totals.items()}
        times = {name: ends[interval] for name, interval in intervals.items()}
        times |= {name: periods[name][1] for name in self.past_shares}
        roles = None if cap is None else self._roles()

        def work(future: Paths) -> tuple[dict[str, Floats], Floats]:
            paths = self.past.of_block(future.numbers).followed_by(future)
            values = _outputs_over(paths, outputs, starts[shortest], ends[shortest])
            values |= self._observed(paths, noisy, periods)
            return _with_totals(values, totals), _final_sizes(plan.model, roles, paths)

        def gather(simulator: Simulator, draws: Floats) -> Forecast:
            kept, finals, measures, done = room_for(plan, times, len(self.draws)), [], [], 0
            for (values, final), measured in self._blocks(
                simulator, draws, horizon, work, self.past
            ):
                for name, block in values.items():
                    room = kept[name][done : done + len(block)]
                    room[:] = block[: len(room)]
                done += len(final)
                finals.append(final)
                measures.append(measured)
            sizes, is_alive = np.vstack(finals).T if roles else (None, None)
            later = _joined(measures)
            return Forecast(
                timeline=model.timeline,
                strata=model.strata,
                origin=self.origin,
                intervals=intervals,
                times=times,
                values=kept,
                series=frozenset(map(base_name, noisy)),
                final_sizes=sizes,
                is_alive=is_alive,
                nowcast=self.nowcast,
                measures=self.past_measures and later and self.past_measures.followed_by(later),
            )

        with config.locating():
            return self._from_origin(model, marks, gather)

    def _observed(
        self, paths: Paths, noisy: dict[str, Distribution], periods: Periods
    ) -> dict[str, Floats]:
        """A block's values of each series, with their noise."""
        rng = generator(self.execution.seed, Purpose.FORECAST_NOISE, paths.first)
        values = observe(paths, noisy, periods, rng)
        for name, distribution in noisy.items():
            rows = self.plan.binding.dataset.observations[name]
            if (
                not distribution.whole
                and is_running_total(paths.model, distribution)
                and never_falls(rows)
            ):
                values[name] = continued_total(
                    rows, values[name], distribution, paths, periods[name][1], rng
                )
        return values

    def _totals(self, intervals: dict[str, ReportingInterval]) -> dict[str, list[str]]:
        """Each count that adds up over its strata, with those, if they share their periods."""
        outputs = self.plan.outputs
        return {
            name: members
            for name, members in by_base_name(name for name in outputs if name in intervals).items()
            if members != [name]
            and len({intervals[member] for member in members}) == 1
            and all(outputs[member].has_total for member in members)
        }

    def _model(
        self, config: Config, made_on: float, end: float, ends: dict[ReportingInterval, Floats]
    ) -> Model:
        """A scenario's model, carried on to day `end`."""
        plan = self.plan
        model = scenario_model(plan, config, made_on, end)
        known = self._known()
        self._check_introductions(config)
        self.execution.progress.report(*read_inputs(config).findings, *uncovered_inputs(model, end))
        for name, covariates in covariates_by_series(model).items():
            for covariate in covariates:
                rows = known[covariate].take(known[covariate].is_present)
                if (
                    name in self.intervals
                    and not np.isin(ends[self.intervals[name]], rows.ends).all()
                ):
                    self.execution.progress.warn(
                        "covariate-held",
                        f"Where {base_name(covariate)} has no row, its last value is used to forecast "
                        f"{base_name(name)}.",
                    )
        return with_covariates(model, known)

    def _check_introductions(self, config: Config) -> None:
        """Refuse a scenario's own introduction that comes too early ever to be made."""
        fitted, timeline = self.plan.config.spec, self.plan.model.timeline
        refuse_dropped_introductions(fitted, config.spec, after=self.origin)
        for index, arrival in enumerate(config.spec.introductions):
            if arrival in fitted.introductions or timeline.day(arrival.at) > self.origin:
                continue
            reason = f"the forecast goes on from the end of {timeline.label(self.origin)}"
            if arrival.every is None:
                raise InputError(
                    f"this introduction into {arrival.to} would not be made, since {reason}.",
                    f"Give it a later time, such as {timeline.moment(self.origin + 1)}. If it has "
                    f"happened, put it outside `scenarios` and fit again. {FOR_THE_PAST}",
                    key=("introductions", index, "at"),
                )
            self.execution.progress.note(
                "past-introduction",
                f"Only the later repeats of the introduction into {arrival.to} are made, since {reason}.",
            )

    def _roles(self) -> Roles:
        """Which compartments are infected and which flows are cases, for a final size."""
        if self.plan.model.delayed_rates:
            raise InputError(
                "with delayed(...) in a rate, no compartment tells when an outbreak has ended.",
                "Remove this key. For a total, write one such as total(infection) under `outcomes`.",
                key=("predict", "final_size"),
            )
        linear = Linearisation(self.plan.system)
        linear.set_estimated(np.median(self.draws, axis=0))
        if (roles := roles_of(linear)) is None:
            raise InputError(
                "nothing spreads in this model, so it has no final size.",
                "Remove this key.",
                key=("predict", "final_size"),
            )
        for warning in roles.warnings:
            self.execution.progress.warn("unclear-infected", warning)
        return roles


def _joined(measures: Sequence[Measures | None]) -> Measures | None:
    found = [each for each in measures if each]
    return joined_measures(found) if found else None


def _outputs_over(
    paths: Paths, outputs: list[Output], starts: Floats, ends: Floats
) -> dict[str, Floats]:
    variables, shape = paths.over(starts, ends), (len(paths), len(ends))
    return {
        output.name: np.broadcast_to(
            evaluate(output.tree, variables) if output.tree else variables[output.name], shape
        )
        for output in outputs
    }


def _with_totals(values: dict[str, Floats], totals: dict[str, list[str]]) -> dict[str, Floats]:
    return values | {
        name: np.sum([values[member] for member in members], axis=0)
        for name, members in totals.items()
    }


def _final_sizes(model: Model, roles: Roles | None, paths: Paths) -> Floats:
    """(paths, 2): each one's cases, and whether its outbreak goes on. Without `roles`, no columns."""
    if roles is None:
        return np.zeros((len(paths), 0))
    is_alive = paths.states[:, -1, roles.people].sum(axis=1) >= ALIVE
    return np.column_stack([cases(model, roles.counted, paths.values), is_alive])
