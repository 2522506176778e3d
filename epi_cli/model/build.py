"""From a validated config to a model."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from epi_cli.data.inputs.reciprocity import refuse_transposed
from epi_cli.data.inputs.records import Inputs
from epi_cli.data.strata.labels import bands_of
from epi_cli.errors import InputError, suggest
from epi_cli.model.changes import in_layers, replaces_earlier
from epi_cli.model.copies import Copies, write_out
from epi_cli.model.decisions.outcomes import read_outcomes
from epi_cli.model.decisions.policies import policy_dims, read_policies
from epi_cli.model.delays import DelayedCount
from epi_cli.model.distribution import Distribution, read_by_stratum, read_distribution
from epi_cli.model.events import read_introductions
from epi_cli.model.expansion.stages import refuse_unclear_exits
from epi_cli.model.families import FAMILIES, NORMAL
from epi_cli.model.initial import endemic_compartments, initial_counts, population_at_start
from epi_cli.model.names import refuse_clashes, refuse_unused
from epi_cli.model.priors.estimated import read_estimated
from epi_cli.model.reach import Reach
from epi_cli.model.resolving.scope import Scope
from epi_cli.model.resolving.shares import read_shares, series_dimensions
from epi_cli.model.row_time import RowTime
from epi_cli.model.shapes import Window
from epi_cli.model.strata.families import TransitionFamily
from epi_cli.model.strata.indexing import refuse_leftover
from epi_cli.model.structure import (
    POLICY_CELLS,
    EstimatedParameter,
    Model,
    Policy,
    Transition,
    cell_name,
)
from epi_cli.model.switches import switch_finder
from epi_cli.spec.broadcasting import element_of, elements, summed
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import Dims, Strata, base_name, element_names, union
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.fields import Nested
from epi_cli.spec.parser import OF_SHARES, parse
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.tree import Call, Node, Number, apply, is_number, names_in, without_empty_divisors

LIBRARY = Path(__file__).parent / "library"


def build_model(
    spec: Spec,
    inputs: Inputs | None = None,
    *,
    estimate: bool,
    free: str | None = None,
    window: Window | None = None,
) -> Model:
    """The model in which each parameter with a prior is estimated, or every parameter has its value.

    In the second case `free` may name one to leave free all the same. `inputs` are the config's, if
    it has any.
    """
    window = window or Window()
    copies = write_out(spec, window)
    if free:  # It is to take each value in turn, whatever a scenario makes of it.
        changes = dict(copies.changes)
        if kept := [change for change in changes.pop(free, ()) if change.key[0] != "changes"]:
            changes[free] = kept
        copies = replace(copies, changes=changes)
    refuse_unclear_exits(spec.model, copies.contagion)
    refuse_clashes(copies)
    refuse_unused(copies)
    estimated, pinned = _to_estimate(copies, window) if estimate else ([free] if free else [], {})
    new_scope = partial(Scope, copies, inputs or Inputs(), estimated, pinned, window)
    scope = new_scope(policy_dims(new_scope) if spec.policies else {})
    population = population_at_start(scope)
    _refuse_transposed_matrices(scope, population)
    transitions = _transitions(scope, population)
    policies = read_policies(scope, transitions)
    initial = initial_counts(scope, population)
    noise_precision = _noise_precision(scope)
    derived = {name: scope.definition(name) for name in scope.derived}
    row_time = RowTime(copies, scope.inputs, scope.resolved)
    observations, series_dims = _observations(scope, row_time)
    outcomes, reductions = read_outcomes(scope, row_time)
    events, periods = read_introductions(scope), _periods(scope)
    vague = Distribution(NORMAL, (Number(0.0), Number(1.0)))
    with_priors = (EstimatedParameter(free, free, vague),) if free else read_estimated(scope)
    for name in copies.spec.parameters:
        # Only priors use those that are left, and a simulation needs no value for what they use.
        with suppress(InputError):
            scope.definition(name)
    parameters = {n: scope.resolved[n] for n in copies.parameters if n in scope.resolved}
    delayed_rates = _delayed_rates(scope, transitions, policies)
    sums = _sums(scope)
    inputs_used = {name: given for name, given in scope.inputs.items() if name in scope.resolved}
    parameters |= {
        name: scope.resolved[name] for name, given in inputs_used.items() if given.schedule
    }

    def at_rows(trees: Mapping[str, Node]) -> dict[str, Node]:
        return _by_element(
            {name: row_time.rewriter_for(f"`{name}`")(tree) for name, tree in trees.items()}
        )

    return Model(
        copies=copies,
        compartments=tuple(scope.families.compartment_names),
        transitions=transitions,
        initial=initial,
        population=None if population is None else float(evaluate(population).sum()),
        timeline=replace(scope.timeline, duration=scope.end),
        estimated=with_priors,
        parameters=at_rows(parameters),
        knots=scope.parameters.knots,
        derived=sums | at_rows(derived),
        observations=observations,
        noise_precision=noise_precision,
        events=events,
        periods=periods,
        phases=scope.phases,
        covariates=tuple(names_in(*scope.covariates.values())),
        infected=_infected(scope),
        endemic=endemic_compartments(scope, bool(delayed_rates)) if spec.starts_endemic else (),
        strata=_strata(scope, series_dims),
        inputs=inputs_used,
        delayed=tuple(scope.delayed),
        delayed_rates=delayed_rates,
        hidden=_hidden(scope, policies, delayed_rates),
        policies=policies,
        outcomes=outcomes,
        reductions=reductions,
        named_days=frozenset(scope.named_days),
    )


def _delayed_rates(
    scope: Scope, transitions: tuple[Transition, ...], policies: tuple[Policy, ...]
) -> tuple[DelayedCount, ...]:
    """The delayed counts whose rates are read, in all their strata."""
    if not scope.delayed:
        return ()
    trees = [each.rate for each in transitions]
    trees += [tree for each in policies for tree in (each.when, each.until)]
    trees += [scope.resolved[name] for name in scope.copies.parameters if name in scope.resolved]
    read = set(map(base_name, names_in(*trees)))
    counts = tuple(count for count in scope.delayed if base_name(count.rate_name) in read)
    if counts and scope.spec.variants:
        raise InputError(
            f"{counts[0].text} in a rate cannot be shared out among variants.",
            "Write the delay with `model.stages`; or give each variant transitions of its own.",
            key=("variants",),
        )
    return counts


def _hidden(
    scope: Scope, policies: tuple[Policy, ...], delayed_rates: tuple[DelayedCount, ...]
) -> frozenset[str]:
    families = scope.families.transitions.values()
    routes = [name for family in families if family.routes for name in family.names]
    timers = [cell_name(policy.name, cell) for policy in policies for cell in POLICY_CELLS[1:]]
    return frozenset(routes + timers + [count.rate_name for count in delayed_rates])


def _by_element(trees: Mapping[str, Node]) -> dict[str, Node]:
    """Each stratum's tree, by its name. A matrix has no strata of its own, and is left out."""
    return {
        element: member
        for name, tree in trees.items()
        if not any(dimension.is_columns for dimension in tree.dims)
        for element, member in zip(
            element_names(name, tree.dims), elements(tree, tree.dims), strict=True
        )
    }


def _sums(scope: Scope) -> dict[str, Node]:
    """What is reported besides the compartments and the transitions: sums of parts, and totals."""
    model, families = scope.spec.model, scope.families
    in_routes = [name for name, family in families.transitions.items() if family.routes]
    by_stratum = _by_element({name: scope.definition(name) for name in (*in_routes, *model.parts)})
    arrays = {
        n: scope.definition(n) for n in (*model.compartments, *model.transitions, *model.parts)
    }
    return by_stratum | {name: summed(array) for name, array in arrays.items() if array.dims}


def _strata(scope: Scope, series_dims: dict[str, Dims]) -> Strata:
    by = {name: tree.dims for name, tree in scope.resolved.items()}
    by |= {name + cell: dims for name, dims in scope.policy_dims.items() for cell in POLICY_CELLS}
    by |= {base_name(count.rate_name): scope.delayed_dims[count.name] for count in scope.delayed}
    covariates = {name: tree.dims for name, tree in scope.covariates.items()}
    return Strata(
        dimensions=series_dimensions(scope),
        by={
            name: dims for name, dims in by.items() if dims and not any(d.is_columns for d in dims)
        },
        series={name: dims for name, dims in (series_dims | covariates).items() if dims},
        estimated={name: dims for name, dims in scope.parameters.declared_dims.items() if dims},
    )


def _noise_precision(scope: Scope) -> Node:
    with at_key("solver", "noise_precision"):
        precision = scope.read(scope.spec.solver.noise_precision or "1", Reach.CONSTANT)
        refuse_leftover(precision, (), "the solver's noise")
        if is_number(precision) and evaluate(precision) <= 0:
            raise InputError("this must be above 0.", "The Markov chain has 1.")
    return precision


def _infected(scope: Scope) -> tuple[int, ...]:
    with at_key("model", "infected"):
        families = map(scope.families.compartment, scope.spec.model.infected)
        return tuple(sorted({int(i) for family in families for i in family.members(family.dims)}))


def _to_estimate(copies: Copies, window: Window) -> tuple[list[str], dict[str, Nested]]:
    spec, fixed = copies.spec, copies.spec.fit.fixed
    declared = spec.parameters | spec.priors
    for name in fixed:
        if name not in declared:
            raise InputError(
                f"there is no parameter {name}.",
                suggest(name, declared, "The parameters are"),
                key=("fit", "fixed"),
            )
        if isinstance(fixed, list) and name not in spec.parameters:
            raise InputError(
                f"{name} has no value to be fixed at.",
                f"Write `fixed: {{{name}: VALUE}}`.",
                key=("fit", "fixed"),
            )
    estimated = [name for name in spec.priors if name not in fixed]
    for name in estimated if window.fitted_changes == math.inf else ():
        for layer in in_layers(copies.changes.get(name, ())):
            if layer[0].key[0] == "changes" and replaces_earlier(layer):
                raise InputError(
                    f"this replaces {name}, which is to be estimated.",
                    f"To hold it at a value in a fit, set `fit.fixed.{name}`.",
                    key=layer[0].key,
                )
    return estimated, fixed if isinstance(fixed, dict) else {}


def _refuse_transposed_matrices(scope: Scope, population: Node | None) -> None:
    routes = {each.across for each in scope.spec.model.transitions.values()}
    for name, given in scope.inputs.items():
        is_open = (
            given.is_matrix and scope.spec.inputs[name].transpose is None and name not in routes
        )
        if is_open and population and given.dims[0] in population.dims and bands_of(given.dims[0]):
            people = evaluate(summed(population, given.dims[:1]))
            refuse_transposed(name, given.values.reshape(len(people), -1), people)


def _transitions(scope: Scope, population: Node | None) -> tuple[Transition, ...]:
    has_empty_strata = population is not None and not np.all(evaluate(population))
    varying = [*scope.families.compartment_names, "t"]
    varying += names_in(*map(scope.definition, scope.spec.policies))
    rates = {}
    for name, written in scope.spec.model.transitions.items():
        with at_key(*written.key):
            rates[name] = scope.read(written.rate, Reach.DELAYED_RATES)
    varying += [count.rate_name for count in scope.delayed]
    with_switches = switch_finder(scope.end, scope.window, varying)
    transitions: list[Transition] = []
    for name, written in scope.spec.model.transitions.items():
        family, rate = scope.families.transitions[name], rates[name]
        with at_key(*written.key):
            refuse_leftover(rate, family.dims, "the transition")
            rate = without_empty_divisors(rate) if has_empty_strata else rate
            array = family.rates(scope.clock.per_day(with_switches(rate)))
        with at_key(*written.key[:-1], "noise"):
            noises = _noises(scope, written.noise, family)
        for at, member in enumerate(family.names):
            transition = Transition(
                name=member,
                source=None if family.sources is None else int(family.sources[at]),
                target=None if family.targets is None else int(family.targets[at]),
                rate=element_of(array, at) if array.dims else array,
                key=written.key,
                noise=noises[at],
            )
            transitions.append(transition)
    return tuple(transitions)


def _noises(scope: Scope, text: str, family: TransitionFamily) -> Sequence[Node | None]:
    """The sigma of each member of a transition. A plain 0 is no noise."""
    sigma = scope.read(text or "0", Reach.CONSTANT)
    refuse_leftover(sigma, family.dims, "the transition")
    if is_number(sigma) and evaluate(sigma).min() < 0:
        raise InputError("this is a standard deviation, so it cannot be negative.", "Change it.")
    if is_number(sigma) and not evaluate(sigma).any():
        return [None] * len(family.names)
    if not scope.clock.is_in_days:
        sigma = apply("*", sigma, Number(math.sqrt(scope.timeline.unit_days)))
    members = elements(sigma, family.dims)
    return members if family.origins is None else [members[origin] for origin in family.origins]


def _observations(
    scope: Scope, row_time: RowTime
) -> tuple[dict[str, Distribution], dict[str, Dims]]:
    """The distribution of each series in each of its strata, and the dimensions of each series."""

    def resolve(at_row: Callable[[Node], Node], argument: Node) -> Node:
        refuse_leftover(resolved := scope.resolve_observed(argument), scope.dimensions, "the data")
        return at_row(resolved)

    distributions: dict[str, Distribution] = {}
    series_dims = {}
    for name, text in scope.spec.observe.items():
        with at_key("observe", name):
            written, at_row = parse(text), partial(resolve, row_time.rewriter_for(text))
            if isinstance(written, Call) and written.function in OF_SHARES:
                series_dims[name], by_stratum = read_shares(name, written, scope, at_row)
            else:
                series_dims[name], by_stratum = read_by_stratum(
                    written, at_row, elements, lambda trees: union(*(tree.dims for tree in trees))
                )
        distributions |= zip(element_names(name, series_dims[name]), by_stratum, strict=True)
    return distributions, series_dims


def _periods(scope: Scope) -> dict[int, Distribution | float]:
    periods: dict[int, Distribution | float] = {}
    if scope.dimensions:  # No solver that follows periods takes dimensions.
        return periods
    for name, text in (scope.spec.solver.periods or {}).items():
        with at_key("solver", "periods", name):
            tree, position = parse(text), scope.families.compartment(name).first
            if isinstance(tree, Call) and tree.function in (*FAMILIES, "truncated"):
                distribution = read_distribution(
                    tree, lambda argument: scope.resolve(argument, Reach.CONSTANT)
                )
                periods[position] = distribution.in_days(scope.timeline)
                is_valid = distribution.is_fixed and distribution.support()[0] >= 0
            else:
                length = scope.clock.in_days(scope.resolve(tree, Reach.CONSTANT))
                periods[position] = days = float(evaluate(length)) if is_number(length) else 0.0
                is_valid = days > 0
            if not is_valid:
                raise InputError(
                    "a period must be positive, and cannot depend on what is estimated.",
                    "Give a number, or a distribution such as gamma(4, 0.8).",
                )
    return periods
