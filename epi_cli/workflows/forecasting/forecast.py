"""Going on from the last fitted row, once for each posterior draw."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epi_cli.analysis.bands import statistics_of
from epi_cli.analysis.theory.linearisation import Linearisation
from epi_cli.analysis.theory.roles import cases
from epi_cli.analysis.theory.stratified_roles import roles_of
from epi_cli.arrays import Floats
from epi_cli.data.inputs.reading import read_inputs
from epi_cli.data.rhythm import Rhythm, rhythm_of
from epi_cli.errors import InputError, listing, suggest
from epi_cli.execution import Execution
from epi_cli.likelihoods.parts.counters import open_period_starts
from epi_cli.likelihoods.parts.covariates import covariates_by_series, with_covariates
from epi_cli.model.names import names_behind
from epi_cli.model.priors import in_dependency_order
from epi_cli.model.strata.inputs import held_inputs
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.rng.streams import Purpose, generator
from epi_cli.solvers.ensemble import Ensemble
from epi_cli.solvers.overdispersed import OverdispersedSteps
from epi_cli.solvers.registry import SOLVERS
from epi_cli.solvers.system import System
from epi_cli.spec.config import Config, at_key
from epi_cli.spec.dimensions import Strata, base_name, by_base_name
from epi_cli.spec.document import Entry
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.fields import as_list
from epi_cli.spec.schema.solver import SolverSpec
from epi_cli.spec.timeline import Timeline
from epi_cli.store.tables import trajectory_table, with_labels
from epi_cli.workflows.fitting.plan import FitPlan, model_to_fit
from epi_cli.workflows.fitting.predictive import paths_given_data
from epi_cli.workflows.shared.paths import BASE_SCENARIO, variables_at_rows

MIN_PATHS, MAX_PATHS = 1000, 8000
"""A particle filter gets the fewest, since each path's start costs several runs of it."""
MAX_STATE_VALUES = 2_000_000
"""The most that all paths hold at one time, unless they would then be too few."""
ALIVE = 0.5
"""An outbreak with fewer infected than this has ended."""
_CHANGEABLE = ("parameters", "model", "observe", "derived", "introductions", "inputs")


@dataclass(frozen=True)
class Forecast:
    timeline: Timeline
    strata: Strata
    origin: float
    rhythms: dict[str, Rhythm]
    """Each variable's rhythm. A fitted series keeps its own, and the others take the quickest."""
    times: dict[str, Floats]
    """By variable, the ends of its periods."""
    values: dict[str, Floats]
    """Each variable's values (paths, times). An observed series has its noise."""
    final_sizes: Floats | None = None
    is_alive: Floats | None = None

    def table(self, scenario: str) -> pd.DataFrame:
        table = pd.concat(
            trajectory_table(
                scenario, [name], self.times[name], self.timeline, statistics_of(values[..., None])
            )
            for name, values in self.values.items()
        )
        return with_labels(table, "variable", self.strata)


def forecast_scenarios(config: Config) -> dict[str, Config]:
    """The config as it was fitted, and then each what-if."""
    scenarios = {name: config.scenario(name, is_forecast=True) for name in config.spec.scenarios}
    for name, own in scenarios.items():
        spec = own.spec
        texts = [*(each.rate for each in spec.model.transitions.values()), *spec.observe.values()]
        texts += [*(spec.model.derived | spec.derived).values(), spec.solver.noise_precision or "1"]
        idle = own.changes.keys() - names_behind(
            spec.model_copy(update={"priors": {}}), texts, own.changes
        )
        keys = [
            key for key in config.spec.scenarios[name] if key.partition(".")[0] not in _CHANGEABLE
        ]
        with config.locating(), at_key("scenarios", name):
            if name == BASE_SCENARIO and config.spec.scenarios[name]:
                raise InputError(
                    "in a forecast, this is the name of the fit as it stands.", "Rename it."
                )
            if keys or idle:
                raise InputError(
                    f"a forecast cannot change {listing([*keys, *idle])} from its start on.",
                    f"Its scenarios can change the rates and the noise, through {listing(_CHANGEABLE)}.",
                )
            _refuse_partial_changes(config, own)
    return {BASE_SCENARIO: config} | scenarios


def _refuse_partial_changes(config: Config, scenario: Config) -> None:
    """New values for only some strata would put the config's own in place of the others' estimates."""

    def leaves(entry: Entry) -> set[int]:
        if not isinstance(entry.value, dict | list):
            return {id(entry)}
        parts = entry.value.values() if isinstance(entry.value, dict) else entry.value
        return {leaf for part in parts for leaf in leaves(part)}

    for name, written in scenario.changes.items():
        if isinstance(written, str) or not written.by or name not in config.spec.priors:
            continue
        key = ("parameters", name, "values")
        if leaves(config.document.closest(key)) & leaves(scenario.document.closest(key)):
            example = f'ifelse({as_list(written.by)[0]} == "LABEL", VALUE, {name})'
            raise InputError(
                f"{name} is estimated, and this gives new values for only some of its strata.",
                f"To keep the estimates of the others, write `parameters.{name}: '{example}'`.",
            )


def chosen_series(plan: FitPlan) -> list[str]:
    """The series to draw, score and send to a hub: `predict.series`, or all that are fitted."""
    fitted, chosen = list(by_base_name(plan.binding.distributions)), plan.config.spec.predict.series
    with plan.config.locating():
        if not fitted:
            raise InputError(
                f"the {plan.likelihood.name} likelihood is for an outbreak that is over, so there is "
                "nothing to forecast.",
                "For one under way, count the cases per day and use trajectory or increments.",
                key=("fit", "likelihood"),
            )
        for name in chosen:
            if name not in fitted:
                remedy = suggest(name, fitted, "The fitted series are")
                raise InputError(f"{name} is not fitted.", remedy, key=("predict", "series"))
    return chosen or fitted


def warn_of_hidden_inputs(plan: FitPlan, kind: str, progress: Progress) -> None:
    """For a `kind` of forecast that sees only the inputs' rows up to its origin."""
    for name, given in plan.model.inputs.items():
        if given.course and not plan.config.spec.inputs[name].known_ahead:
            progress.warn(
                f"{kind} holds the input {name} at its value at each origin. If it was known in "
                f"advance, set `inputs.{name}.known_ahead: true`."
            )


def rhythms_of(plan: FitPlan) -> dict[str, Rhythm]:
    """How each fitted series' periods go on after the rows that the fit saw."""
    observations, rhythms = plan.binding.dataset.observations, {}
    for members in by_base_name(observations).values():
        seen = {name: observations[name].ends[observations[name].is_present] for name in members}
        longest = max(members, key=lambda name: len(seen[name]))
        # A stratum whose periods are among another's goes on with it, even if it has few or none.
        for name in members:
            like = longest if np.isin(seen[name], seen[longest]).all() else name
            rhythms[name] = rhythm_of(observations[like], plan.model.timeline)
    return rhythms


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
        count = min(max(len(draws), MIN_PATHS), most)
        self.draws = draws[np.arange(count) * len(draws) // count]
        self.rhythms = rhythms_of(plan)
        self.past_times, self.past = self._paths_to_origin()

    def _paths_to_origin(self) -> tuple[Floats, Floats]:
        """Times up to the origin, and each draw's path there: given the data, or else simulated."""
        plan = self.plan
        if given := paths_given_data(plan, self.draws, self.execution):
            times, paths = given
            return times, paths[..., : plan.system.path_width]
        times = np.union1d([0, self.origin], open_period_starts(plan.model, plan.binding.dataset))
        ensemble = Ensemble(
            system=plan.system, spec=plan.binding.solver, times=times, seed=self.execution.seed
        )
        return times, self._run(ensemble, self.draws)

    def _run(self, ensemble: Ensemble, draws: Floats, states: Floats | None = None) -> Floats:
        def work(block: range) -> Floats:
            rows = slice(block.start, block.stop)
            return ensemble.run(block, draws[rows], None if states is None else states[rows])

        return np.concatenate(list(ensemble.map(work, len(draws), self.execution.jobs)))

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
            future = self._run(ensemble, draws, np.maximum(self.past[:, -1, :size], 0))
        whole_times = np.append(self.past_times, marks[1:])
        whole = np.hstack([self.past, future[:, 1:]])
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
        )
        return forecast if cap is None else self._with_final_size(forecast, whole)

    def _add_totals(self, values: dict[str, Floats], rhythms: dict[str, Rhythm]) -> None:
        """Add up each series of counts over its strata, path by path, if they share their periods."""
        fitted, counted = self.plan.binding.distributions, self.plan.counted
        for name, members in by_base_name(fitted).items():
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
        dataset = plan.data.dataset
        known = (dataset if plan.origin is None else dataset.as_known_on(plan.origin)).observations
        for warning in (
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

    def _draws_with_new_knots(self, model: Model) -> Floats:
        """The draws, with new knots for the random walks that go on."""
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
