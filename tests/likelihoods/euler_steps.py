"""A small likelihood to copy: every compartment is seen, and each row scatters about an Euler step.

The scatter is the distribution under `observe`. No gradient is written by hand: the step becomes part of
that distribution's arguments, as an expression tree, and `compile_scoring` differentiates any tree.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IntPointer, Matrix, Pointer
from epi_cli.compiler.formulas import pull_back_formulas
from epi_cli.compiler.pointers import unpack
from epi_cli.density.density import GRADIENT
from epi_cli.errors import InputError
from epi_cli.likelihoods.likelihood import Binding, Likelihood
from epi_cli.likelihoods.parts.scoring import Observed, Scoring, compile_scoring, score
from epi_cli.likelihoods.parts.states import even_step, paths_through, whole_states
from epi_cli.solvers.registry import resolve_solver
from epi_cli.spec.tree import Name, Number, apply, substitution, total


class Record(NamedTuple):
    scoring: Scoring
    pointwise: Matrix


def after_one_step(model, dt):
    """The distributions under `observe`, with each compartment replaced by its value a step later."""
    stepped = {}
    for name, signs in zip(model.compartments, model.stoichiometry.T, strict=True):
        pairs = zip(signs, model.rates, strict=True)
        changes = [apply("*", Number(float(sign * dt)), rate) for sign, rate in pairs if sign]
        stepped[name] = total([Name(name), *changes])
    return {
        name: replace(own, arguments=tuple(map(substitution(stepped), own.arguments)))
        for name, own in model.observations.items()
    }


def bind(problem):
    model = problem.system.model
    dataset, states = whole_states(model, problem.dataset, "euler_steps", problem.progress)
    if set(model.observations) != set(dataset.series):
        raise InputError(
            "the euler_steps likelihood needs a distribution for each series.",
            "Write one such as `I: normal(I, sd)`.",
            key=("observe",),
        )
    times = dataset.times
    dt = even_step(model, times, dataset.places, problem.solver.dt, "euler_steps")
    solver = resolve_solver(problem.solver.model_copy(update={"dt": dt}), model, problem.progress)
    stepped = after_one_step(model, dt)
    row_before = np.maximum(np.arange(len(times)) - 1, 0)

    def compile_record():
        observed = Observed.of(dataset, dataset.series)
        observed.low[0] = observed.high[0] = np.nan  # NaN is not scored: the first row is given.
        distributions = {name: stepped[name] for name in dataset.series}
        scoring = compile_scoring(
            distributions, observed, times[row_before], model.compartments, problem.system.layout
        )
        scoring.arguments.rows[:, 1:] = states[row_before]  # Column 0 is the time.
        return Record(scoring=scoring, pointwise=np.full(observed.low.shape, np.nan))

    def one_step(draws, rng):
        variables = dict(zip(model.compartments, states[row_before].T, strict=True))
        variables |= dict(zip(model.estimated_names, draws.T[..., None], strict=True))
        variables["t"] = times[row_before]
        shape = len(draws), len(times)
        return {
            name: np.where(times > times[0], own.draw(variables, shape, rng), np.nan)
            for name, own in stepped.items()
        }

    return Binding(
        solver=solver,
        dataset=dataset,
        distributions=model.observations,
        terms=tuple(dataset.series),
        compile=compile_record,
        first_state=states[0] if times[0] == 0 else None,
        known_paths=lambda draws: paths_through(model, times, states, draws),
        one_step=one_step,
    )


def log_likelihood(context: IntPointer, values: Pointer, values_bar: Pointer, flags: int) -> float:
    scoring, pointwise = unpack(context, Record)
    value = score(scoring, values, pointwise)
    if flags & GRADIENT and value > -math.inf:
        pull_back_formulas(scoring.arguments, values, values_bar)
    return value


EULER_STEPS = Likelihood(
    name="euler_steps",
    solvers=("euler",),
    bind=bind,
    log_likelihood=log_likelihood,
    steps_by_row=True,
    is_stepwise=True,
)
