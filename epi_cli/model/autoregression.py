"""A model's compartments and transitions as a Dirichlet-multinomial autoregression.

At each step, a compartment's members split among its *cells*: one for each exit, and one for staying.
Each cell has a Dirichlet weight, and its probability is its share of the compartment's weights. The
weights come about in one of two ways, compartment by compartment:

- By default, weight = exp(f(t) . b), with a normal prior on each coefficient b.
- If the config defines `p_<transition>` for the exits, weight = concentration * probability. The
  concentration is the parameter `concentration_<compartment>`, and the smaller it is, the more the
  split varies from step to step.

The model's rates serve only to say which transitions exist, and to name the rates that are reported.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.inputs.records import Inputs
from epi_cli.errors import InputError, listing
from epi_cli.model.build import build_model
from epi_cli.model.copies import write_out
from epi_cli.model.distribution import Distribution
from epi_cli.model.families import FAMILIES, NORMAL
from epi_cli.model.shapes import Window
from epi_cli.model.step_distributions import count_name
from epi_cli.model.structure import EstimatedParameter, Model
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.fit import TablesSpec
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.timeline import snap
from epi_cli.spec.tree import Name, Node, Number, Piecewise, apply, names_in, substituted, total

DEFAULT_CONCENTRATION = "lognormal(7, 3)"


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


def _probability_name(transition: str) -> str:
    return f"p_{transition}"


def _concentration_name(compartment: str) -> str:
    return f"concentration_{compartment}"


def _rate_parameters(spec: Spec) -> list[str]:
    """The names in the rates that have no value. Only the rates that are reported use them."""
    model = spec.model
    known = {"t", "N", *model.compartments, *spec.parameters, *model.derived, *spec.derived}
    known |= {*spec.inputs, *model.parts}
    rates = [parse(transition.rate) for transition in model.transitions.values()]
    return [name for name in names_in(*rates) if name.isidentifier() and name not in known]


def _skeleton(written: Spec, inputs: Inputs, window: Window) -> Model:
    """The config's model less its transitions at rate 0, with the rates' parameters left free."""
    copies = write_out(written)
    spec = copies.spec
    if spec.observe or spec.introductions or any(p.restart for p in spec.phases.values()):
        raise InputError(
            "the tables likelihood has its own noise, and takes the state from the data.",
            "Remove `observe`, `introductions` and any `restart`.",
            key=("fit", "likelihood"),
        )
    declared, transitions = copies.parameters, spec.model.transitions
    in_rates = names_in(*(parse(transition.rate) for transition in transitions.values()))
    for name in spec.priors:
        if name in in_rates:
            raise InputError(
                "the tables likelihood estimates probabilities, and works out the rates from them.",
                f"Put the prior on one of {listing(map(_probability_name, transitions))}.",
                key=("priors", name),
            )
    given = [name for name in transitions if _probability_name(name) in declared]
    concentrations = [_concentration_name(str(transitions[name].source)) for name in given]
    for name in map(_concentration_name, spec.model.compartments):
        if name in declared and name not in concentrations:
            raise InputError(
                "this needs a `p_<transition>` for each exit of its compartment.",
                "Give those priors or values, or remove this.",
                key=("priors" if name in spec.priors else "parameters", name),
            )
    defaults = {name: DEFAULT_CONCENTRATION for name in concentrations if name not in declared}
    # As derived values for now, so that they count as used and are resolved.
    used = {f"{name} in use": name for name in [*map(_probability_name, given), *concentrations]}
    priors = written.priors | defaults | dict.fromkeys(_rate_parameters(spec), "normal(0, 1)")
    changes = {"priors": priors, "derived": written.derived | used}
    built = build_model(written.model_copy(update=changes), inputs, estimate=True, window=window)

    rng = np.random.default_rng(0)
    trial = {
        name: rng.uniform(0.1, 0.9, 50) for name in (*built.compartments, *built.estimated_names)
    }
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
    for name in given:
        if name not in [each.name for each in kept]:
            raise InputError(
                f"the rate of {name} is 0, so it has no probability.",
                "Remove this, or that value of 0.",
                key=("priors", _probability_name(name)),
            )
    derived = {name: tree for name, tree in built.derived.items() if name not in used}
    return replace(built, transitions=kept, derived=derived)


def _given_weights(model: Model, row: list[Cell]) -> dict[Cell, Node] | None:
    """One compartment's weights from the config's probabilities, or None if it gives none."""
    *exits, staying = row
    names = [_probability_name(cell.name) for cell in exits]
    missing = [name for name in names if name not in model.parameters]
    if len(missing) == len(names):
        return None
    source = model.compartments[staying.source]
    if missing:
        raise InputError(
            f"some of the exits from {source} have a probability, but {listing(missing)} does not.",
            "Give all of them a prior or a value, or none.",
            key=("priors",),
        )
    shares = {cell: model.parameters[name] for cell, name in zip(exits, names, strict=True)}
    known = [share.value for share in shares.values() if isinstance(share, Number)]
    if known and not (min(known) > 0 and sum(known) < 1):
        raise InputError(
            f"the probabilities of leaving {source} must each be above 0, and add up to less than 1.",
            "Change their values. To shut an exit, give its rate the value 0.",
            key=("parameters",),
        )
    shares[staying] = apply("-", Number(1.0), total(list(shares.values())))
    concentration = model.parameters[_concentration_name(source)]
    return {cell: apply("*", concentration, share) for cell, share in shares.items()}


def _spline_weights(
    row: list[Cell], coefficients: dict[Cell, list[EstimatedParameter]], terms: list[Node]
) -> dict[Cell, Node]:
    """One compartment's weights exp(f(t) . b), from the terms of f."""
    weights: dict[Cell, Node] = {}
    for cell in row:
        pairs = zip(coefficients[cell], terms, strict=True)
        weights[cell] = apply("exp", total([apply("*", Name(b.name), f) for b, f in pairs]))
    return weights


def _splits(model: Model, weights: dict[Cell, Node]) -> dict[str, Distribution]:
    """One compartment's Dirichlet-multinomial, as one beta-binomial after another."""
    row, distributions = list(weights), {}
    for index, cell in enumerate(row[:-1]):
        gone = total([Name(count_name(other.name)) for other in row[:index]])
        left = apply("-", Name(model.compartments[cell.source]), gone)
        later = total([weights[other] for other in row[index + 1 :]])
        distributions[cell.name] = Distribution(
            FAMILIES["beta_binomial"], (left, weights[cell], later)
        )
    return distributions


def dirichlet_weights(model: Model) -> list[Node]:
    """The weight of each cell of an autoregression, at the time when a step starts."""
    cells, weights = cells_of(model), []
    for before, cell in pairwise([cells[0], *cells]):
        is_staying = cell.source == cell.target
        split = model.observations[before.name if is_staying else cell.name]
        weights.append(split.arguments[2 if is_staying else 1])
    return weights


def _reported(model: Model, weights: dict[Cell, Node], step: float) -> dict[str, Node]:
    """One compartment's probabilities, and rates that share out -log(P(stay)) among its exits."""
    *exits, staying = weights
    leaving = total([weights[cell] for cell in exits])
    hazard = apply("log", apply("+", Number(1.0), apply("/", leaving, weights[staying])))
    members, reported = Name(model.compartments[staying.source]), dict[str, Node]()
    for cell, weight in weights.items():
        reported[_probability_name(cell.name)] = apply("/", weight, total(list(weights.values())))
        if cell is not staying:
            per_head = apply("/", apply("*", hazard, weight), apply("*", leaving, Number(step)))
            reported |= _as_rate(model, cell.name, per_head, members)
    return reported


def autoregression(spec: Spec, inputs: Inputs, window: Window) -> Model:
    """The model whose estimated parameters give the weights, and which observes each step's counts."""
    skeleton = _skeleton(spec, inputs, window)
    settings = spec.fit.tables
    step = 2 * window.lead or 1.0
    in_rates = _rate_parameters(spec)
    rates = replace(skeleton, estimated=tuple(u for u in skeleton.estimated if u.name in in_rates))
    estimated = [parameter for parameter in skeleton.estimated if parameter.name not in in_rates]
    last = min(window.last, skeleton.timeline.duration)
    days = snap(np.arange(0, last + step / 2, step))
    table = basis(settings, list(skeleton.phases.values()), days, last)
    # A step's distribution is asked for at its start, and f(t) is that of its end.
    at_start, at_end = (
        list[Node](Piecewise(tuple(days[1:] - lead), tuple(map(Number, f))) for f in table.T)
        for lead in (step, 0.0)
    )
    prior = Distribution(NORMAL, (Number(0.0), Number(settings.prior_sd)))
    knots = dict(skeleton.knots)
    observations = dict[str, Distribution]()
    reported = dict[str, Node]()
    for _, cells in groupby(cells_of(skeleton), lambda cell: cell.source):
        row = list(cells)
        weights = shown = _given_weights(skeleton, row)
        if weights is None or shown is None:
            coefficients = {}
            for cell in row:
                name = f"b_{cell.name}"
                coefficients[cell] = [
                    EstimatedParameter(f"{name}[{k}]", name, prior) for k in range(len(at_end))
                ]
                knots[name] = (np.nan,) * len(at_end)
                estimated += coefficients[cell]
            weights = _spline_weights(row, coefficients, at_start)
            shown = _spline_weights(row, coefficients, at_end)
        observations |= _splits(skeleton, weights)
        reported |= _reported(rates, shown, step)

    def without_rates(trees: Mapping[str, Node]) -> dict[str, Node]:
        return {name: tree for name, tree in trees.items() if not {*names_in(tree)} & {*in_rates}}

    estimated_rates = {name: tree for name, tree in reported.items() if name in in_rates}
    derived = {name: substituted(tree, estimated_rates) for name, tree in skeleton.derived.items()}

    parameters = without_rates(skeleton.parameters)
    return replace(
        skeleton,
        transitions=tuple(
            replace(move, rate=_at_one(move.rate, rates)) for move in skeleton.transitions
        ),
        estimated=tuple(estimated),
        parameters=parameters,
        knots=knots,
        derived=without_rates(derived) | {n: t for n, t in reported.items() if n not in parameters},
        observations=observations,
    )


def _at_one(rate: Node, model: Model) -> Node:
    return substituted(rate, {name: Number(1.0) for name in model.estimated_names})


def _as_rate(model: Model, transition: str, per_head: Node, members: Name) -> dict[str, Node]:
    """The value of the transition's one parameter that gives this rate per head; or else that rate."""
    rate = model.rates[model.transition_names.index(transition)]
    parameters = [name for name in names_in(rate) if name in model.estimated_names]
    is_sole = (
        len(parameters) == 1 and sum(parameters[0] in names_in(other) for other in model.rates) == 1
    )
    if is_sole and _is_proportional(rate, parameters[0], model):
        return {
            parameters[0]: apply("/", per_head, _per_member(_at_one(rate, model), members, model))
        }
    return {f"rate_{transition}": per_head}


def _per_member(rate: Node, members: Name, model: Model) -> Node:
    """rate / members. Where the members cancel, it is also defined when there are none."""
    if _is_proportional(rate, members.name, model):
        return substituted(rate, {members.name: Number(1.0)})
    return apply("/", rate, members)


def _is_proportional(rate: Node, name: str, model: Model) -> bool:
    """Whether tripling `name` triples the rate, with the time and the other compartments at 1."""
    trial = dict.fromkeys(("t", *model.compartments), 1.0) | {name: np.array([1.0, 3.0])}
    single, triple = np.broadcast_to(evaluate(rate, trial), 2)
    return bool(np.isclose(triple, 3 * single, atol=0))
