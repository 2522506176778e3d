"""A model's compartments and transitions as a Dirichlet-multinomial autoregression.

Each row of data, a compartment's members split among its *cells*: one for each exit, and one for
staying. A cell has the weight alpha = exp(f(t) . b), and its probability is its share of the weights.
The model's rates serve only to say which transitions exist, and to name the rates that are reported.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.model.build import build_model
from epi_cli.model.distribution import Distribution
from epi_cli.model.families import FAMILIES, NORMAL
from epi_cli.model.shapes import Window
from epi_cli.model.step_distributions import count_name
from epi_cli.model.structure import Model, Unknown
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.fit import TablesSpec
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.timeline import snap
from epi_cli.spec.tree import Name, Node, Number, Piecewise, apply, names_in, substituted, total


class Cell(NamedTuple):
    name: str
    source: int
    target: int


def cells_of(model: Model) -> list[Cell]:
    """The model's cells by source, with staying last. A compartment without exits has none."""
    cells = []
    for index, name in enumerate(model.compartments):
        exits = [Cell(e.name, index, e.target or 0) for e in model.transitions if e.source == index]
        cells += [*exits, Cell(f"stay_{name}", index, index)] if exits else []
    return cells


def basis(spec: TablesSpec, phases: list[float], days: Floats, last: float) -> Floats:
    """f(t), by day and term. After the last fitted day it stays as it was."""
    from scipy.interpolate import BSpline

    days, later = np.clip(days, 0, last), [start for start in phases[1:] if start <= last]
    terms = [np.ones(len(days))]
    if spec.basis == "spline":
        knots = [*[0.0] * 4, *(start - 1 for start in later if start > 1), *[last] * 4]
        terms += list(BSpline.design_matrix(days, knots, 3).toarray().T[1:])
    elif spec.basis == "polynomial":
        terms += [(2 * days / last - 1) ** power for power in (1, 2, 3)]
        terms += [np.searchsorted(later, days, "right") == index + 1 for index in range(len(later))]
    return np.column_stack(terms)


def _skeleton(spec: Spec, window: Window) -> Model:
    """The model with each parameter that has no value left unknown, less transitions at rate 0."""
    model = spec.model
    if (
        spec.priors
        or spec.observe
        or spec.introductions
        or any(p.restart for p in spec.phases.values())
    ):
        raise InputError(
            "the tables likelihood has its own priors and noise, and takes the state from the data.",
            "Remove `priors`, `observe`, `introductions` and any `restart`.",
            key=("fit", "likelihood"),
        )
    known = {"t", "N", *model.compartments, *spec.parameters, *model.derived, *spec.derived}
    rates = [parse(transition.rate) for transition in model.transitions.values()]
    priors = {
        name: "normal(0, 1)"
        for name in names_in(*rates)
        if name.isidentifier() and name not in known
    }
    built = build_model(spec.model_copy(update={"priors": priors}), estimate=True, window=window)
    rng = np.random.default_rng(0)
    trial = {name: rng.uniform(0.1, 0.9, 50) for name in (*built.compartments, *priors)}
    trial["t"] = np.linspace(0, built.timeline.duration, 50)
    kept = tuple(each for each in built.transitions if evaluate(each.rate, trial).any())
    ends = [(each.source, each.target) for each in kept]
    if not built.is_closed or len(set(ends)) < len(ends) or not kept:
        raise InputError(
            "the tables likelihood needs a closed model with at most one transition from each "
            "compartment to each other.",
            "Give those who enter or leave a compartment of their own, and merge parallel transitions.",
            key=("model",),
        )
    return replace(built, transitions=kept)


def autoregression(spec: Spec, window: Window) -> Model:
    """The model whose unknowns are the coefficients b, and which observes each step's counts."""
    model, settings, step = _skeleton(spec, window), spec.fit.tables, 2 * window.lead or 1.0
    last = min(window.last, model.timeline.duration)
    days = snap(np.arange(0, last + step / 2, step))
    table, cells = basis(settings, list(model.phases.values()), days, last), cells_of(model)
    prior = Distribution(NORMAL, (Number(0.0), Number(settings.prior_sd)))
    labels = {cell: [f"b_{cell.name}[{term}]" for term in range(table.shape[1])] for cell in cells}

    def weights(offset: float) -> dict[Cell, Node]:
        terms = [
            Piecewise(tuple(days[1:] - offset), tuple(map(Number, column))) for column in table.T
        ]
        sums = {
            c: total([apply("*", Name(b), f) for b, f in zip(labels[c], terms, strict=True)])
            for c in cells
        }
        return {cell: apply("exp", tree) for cell, tree in sums.items()}

    # A step's distribution is asked for at its start, and its probabilities are reported at its end.
    ahead, behind = weights(step), weights(0.0)
    distributions, derived = {}, dict[str, Node]()
    for cell in cells:
        row = [other for other in cells if other.source == cell.source]
        earlier, later = row[: row.index(cell)], row[row.index(cell) + 1 :]
        members = Name(model.compartments[cell.source])
        derived[f"p_{cell.name}"] = apply(
            "/", behind[cell], total([behind[other] for other in row])
        )
        if later:
            left = apply("-", members, total([Name(count_name(other.name)) for other in earlier]))
            distributions[cell.name] = Distribution(
                FAMILIES["beta_binomial"], (left, ahead[cell], total([ahead[o] for o in later]))
            )
            leaving = total([behind[other] for other in row[:-1]])
            hazard = apply("log", apply("+", Number(1.0), apply("/", leaving, behind[row[-1]])))
            per_head = apply(
                "/", apply("*", hazard, behind[cell]), apply("*", leaving, Number(step))
            )
            derived |= _as_rate(model, cell.name, per_head, members)
    return replace(
        model,
        transitions=tuple(
            replace(each, rate=_at_one(each.rate, model)) for each in model.transitions
        ),
        unknowns=tuple(
            Unknown(label, f"b_{cell.name}", prior) for cell in cells for label in labels[cell]
        ),
        parameters={},
        knots={f"b_{cell.name}": (np.nan,) * table.shape[1] for cell in cells},
        derived={
            n: t for n, t in model.derived.items() if not {*names_in(t)} & {*model.unknown_names}
        }
        | derived,
        observations=distributions,
    )


def _at_one(rate: Node, model: Model) -> Node:
    return substituted(rate, {name: Number(1.0) for name in model.unknown_names})


def _as_rate(model: Model, transition: str, per_head: Node, members: Node) -> dict[str, Node]:
    """The value of the transition's one parameter that gives this rate per head; or else that rate."""
    rate = model.rates[model.transition_names.index(transition)]
    own = [name for name in names_in(rate) if name in model.unknown_names]
    if len(own) == 1 and sum(own[0] in names_in(other) for other in model.rates) == 1:
        trial = dict.fromkeys(("t", *model.compartments), 1.0) | {own[0]: np.array([1.0, 3.0])}
        single, triple = evaluate(rate, trial)
        if np.isclose(triple, 3 * single, atol=0):
            return {own[0]: apply("/", apply("*", per_head, members), _at_one(rate, model))}
    return {f"rate_{transition}": per_head}
