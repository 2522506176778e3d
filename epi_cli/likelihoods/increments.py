"""The likelihood of data that give every transition's count in every step.

The state then follows from `initial`. Each count has the solver's own distribution for one step, or an
overdispersed one under `observe`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntPointer, Matrix, Pointer, first_flagged
from epi_cli.compiler.formulas import pull_back_formulas
from epi_cli.compiler.pointers import unpack
from epi_cli.data.dataset import Dataset
from epi_cli.density.density import GRADIENT
from epi_cli.errors import InputError, listing
from epi_cli.likelihoods.likelihood import Binding, Likelihood, Problem
from epi_cli.likelihoods.parts.conjugacy import gamma_posteriors, is_polynomial
from epi_cli.likelihoods.parts.observations import refuse_censored, refuse_impossible
from epi_cli.likelihoods.parts.scoring import Observed, Scoring, compile_scoring, score
from epi_cli.likelihoods.parts.states import even_step, initial_by_draw
from epi_cli.model.distribution import Distribution
from epi_cli.model.step_distributions import count_name, step_distributions
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.solvers.count_steps import BINOMIAL, POISSON
from epi_cli.solvers.registry import resolve_solver
from epi_cli.solvers.system import System
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import Name, apply, is_number, substitution


class _Record(NamedTuple):
    scoring: Scoring
    pointwise: Matrix


@dataclass(frozen=True)
class _Steps:
    """The observed steps, with what a `Binding` does with them."""

    system: System
    dataset: Dataset
    distributions: Mapping[str, Distribution]
    """The distribution of each transition's count, given the estimated parameters and `columns`."""
    columns: dict[str, Floats]
    """By step: its start `t`, each compartment's change until then, and each transition's count."""

    def compile(self) -> _Record:
        scoring = compile_scoring(
            self.distributions,
            Observed.of(self.dataset, self.distributions),
            self.columns["t"],
            list(self.columns)[1:],
            self.system.layout,
        )
        scoring.arguments.rows[:] = np.column_stack(list(self.columns.values()))
        return _Record(scoring, np.full(scoring.low.shape, np.nan))

    def variables(self, draws: Floats) -> dict[str, Floats]:
        return self.columns | dict(
            zip(self.system.model.estimated_names, draws.T[..., None], strict=True)
        )

    def paths(self, draws: Floats) -> tuple[Floats, Floats]:
        """The times, and the paths (draws, times, compartments + transitions) that the counts give."""
        model = self.system.model
        counts = np.pad(np.column_stack(list(self.dataset.series.values())), ((1, 0), (0, 0)))
        stocks = (
            initial_by_draw(model, draws)[:, None] + counts.cumsum(axis=0) @ model.stoichiometry
        )
        every = np.broadcast_to(counts, (len(draws), *counts.shape))
        return np.append(0, self.dataset.times), np.concatenate([stocks, every], axis=2)

    def replicate(self, draws: Floats, rng: np.random.Generator) -> dict[str, Floats]:
        """Each count (draws, rows) drawn again, given the observed state at its step's start."""
        shape = len(draws), len(self.dataset.times)
        return {
            name: distribution.draw(self.variables(draws), shape, rng)
            for name, distribution in self.distributions.items()
        }

    def conjugate(self) -> tuple[Floats, Floats] | None:
        """The shapes and rates of the gamma posteriors, or None if the posterior is not conjugate."""
        for distribution in self.distributions.values():
            is_poisson = distribution.family.name == "poisson" and not distribution.is_truncated
            if not (
                is_poisson
                and is_polynomial(distribution.arguments[0], self.system.model.estimated_names)
            ):
                return None

        def means(draw: Floats) -> Floats:
            variables, shape = self.variables(draw[None]), (1, len(self.dataset.times))
            return np.hstack(
                [
                    np.broadcast_to(evaluate(distribution.arguments[0], variables), shape)[0]
                    for distribution in self.distributions.values()
                ]
            )

        return gamma_posteriors(
            self.system.model.estimated, means, np.hstack(list(self.dataset.series.values()))
        )


def _counts(model: Model, dataset: Dataset, progress: Progress) -> Dataset:
    """The rows after the start, with a series for each transition, in the model's order."""
    if absent := [name for name in model.transition_names if name not in dataset.series]:
        raise InputError(
            f"the increments likelihood needs a series for every transition, and has none for "
            f"{listing(absent)}.",
            "Name the series after the transitions. One may follow from another, as in "
            "`removal: lag(infection, 10)`. Or use `fit.likelihood: particle`.",
            key=("data", "series"),
        )
    dataset = dataset.only(model.transition_names)
    refuse_censored(dataset, "the increments likelihood", model.timeline)
    for name, values in dataset.series.items():
        if dataset.times[0] == 0 and values[0] > 0:
            progress.warn(
                "first-row-unfitted",
                f"{name} on {model.timeline.label(0)} is not fitted: `initial` stands for that day.",
            )
    kept = dataset.after(0)
    for name, values in kept.series.items():
        if (row := first_flagged(np.isnan(values))) is not None:
            raise InputError(
                f"{name} is missing on {model.timeline.label(kept.times[row])}, at {kept.places[row]}, "
                "and the increments likelihood needs a value in every period.",
                "Fit a span without gaps (`time.start`, `fit.until`), or use "
                "`fit.likelihood: trajectory`.",
                key=("data", "series", name),
            )
    return kept


def _refuse_other_periods(model: Model, dataset: Dataset, step: float) -> None:
    for name, series in dataset.observations.items():
        lengths = series.ends - series.starts
        if (row := first_flagged(np.isfinite(lengths) & ~np.isclose(lengths, step))) is not None:
            raise InputError(
                f"{name} on {model.timeline.label(series.ends[row])} covers {lengths[row]:g} day(s), but "
                f"the increments likelihood needs the counts of each step of {step:g}.",
                "Use `fit.likelihood: trajectory`, which follows any periods.",
                key=("data", "interval"),
            )


def _refuse_negative_compartments(model: Model, dataset: Dataset, changes: Floats) -> None:
    for column, (name, tree) in enumerate(zip(model.compartments, model.initial, strict=True)):
        counts = evaluate(tree) + changes[:, column] if is_number(tree) else np.zeros(0)
        if (row := first_flagged(counts < 0)) is not None:
            raise InputError(
                f"the counts leave {counts[row]:g} in {name} on "
                f"{model.timeline.label(dataset.times[row])}, at {dataset.places[row]}.",
                "More leave it than it holds: check `initial`, `population` and the series.",
                key=("initial",),
            )


def _bind(problem: Problem) -> Binding:
    model = problem.system.model
    dataset = _counts(model, problem.dataset, problem.progress)
    times = np.append(0, dataset.times)
    dt = even_step(model, times, ["", *dataset.places], problem.solver.dt, "increments")
    _refuse_other_periods(model, dataset, dt)
    solver = resolve_solver(problem.solver.model_copy(update={"dt": dt}), model, problem.progress)
    distributions = step_distributions(model, solver.method == BINOMIAL.name, dt)
    for name, distribution in distributions.items():
        key = ("data", "series", name)
        refuse_impossible(name, dataset.aligned[name], distribution, model.timeline, key)
    changes = np.column_stack(list(dataset.series.values())).cumsum(axis=0) @ model.stoichiometry
    _refuse_negative_compartments(model, dataset, changes)

    states = {
        name: apply("+", Name(name), tree)
        for name, tree in zip(model.compartments, model.initial, strict=True)
    }
    from_initial = substitution(states)
    columns = {
        "t": times[:-1],
        **dict(zip(model.compartments, np.pad(changes[:-1], ((1, 0), (0, 0))).T, strict=True)),
        **{count_name(name): values for name, values in dataset.series.items()},
    }
    bound = {
        name: replace(distribution, arguments=tuple(map(from_initial, distribution.arguments)))
        for name, distribution in distributions.items()
    }
    steps = _Steps(system=problem.system, dataset=dataset, distributions=bound, columns=columns)
    return Binding(
        solver=solver,
        dataset=dataset,
        distributions=dict.fromkeys(distributions),
        terms=tuple(distributions),
        compile=steps.compile,
        known_paths=steps.paths,
        replicate=steps.replicate,
        conjugate=steps.conjugate,
    )


def log_likelihood(context: IntPointer, values: Pointer, values_bar: Pointer, flags: int) -> float:
    """The sum of the counts' log probabilities. No solver runs: the data give each step's state."""
    scoring, pointwise = unpack(context, _Record)
    total = score(scoring, values, pointwise)
    if flags & GRADIENT and total > -math.inf:
        pull_back_formulas(scoring.arguments, values, values_bar)
    return total


INCREMENTS = Likelihood(
    name="increments",
    solvers=(POISSON.name, BINOMIAL.name),
    bind=_bind,
    log_likelihood=log_likelihood,
    is_stepwise=True,
    methods=("conjugate", "nuts", "tempering", "metropolis", "map", "laplace"),
    steps_by_row=True,
    sees_counts=True,
)
