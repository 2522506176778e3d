"""From a validated config to a model."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from epi_cli.errors import InputError, quoted, suggest
from epi_cli.model.distribution import Distribution, read_distribution
from epi_cli.model.families import FAMILIES, NORMAL
from epi_cli.model.names import parameter_names, refuse_clashes, refuse_unused
from epi_cli.model.priors import read_unknowns
from epi_cli.model.scope import Reach, Scope
from epi_cli.model.shapes import Window
from epi_cli.model.structure import Introduction, Model, Transition, Unknown
from epi_cli.model.switches import switch_finder
from epi_cli.spec.config import at_key
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.parser import parse
from epi_cli.spec.schema.parameters import ShapeSpec
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import Call, Node, Number, apply, is_number, total

LIBRARY = Path(__file__).parent / "library"


def build_model(
    spec: Spec,
    *,
    estimate: bool,
    free: str | None = None,
    window: Window | None = None,
    changes: Mapping[str, str | ShapeSpec] | None = None,
) -> Model:
    """The model with its priors' parameters left unknown, or with every parameter at its value.

    In the second case `free` may name one to leave unknown all the same. `changes` redefine
    parameters in terms of what they were.
    """
    refuse_clashes(spec)
    refuse_unused(spec, changes or {})
    estimated, pinned = _to_estimate(spec) if estimate else ([free] if free else [], {})
    scope = Scope(
        spec, Timeline.of(spec.time), estimated, pinned, window or Window(), changes or {}
    )
    transitions = _transitions(scope)
    initial = _initial(scope)
    with at_key("solver", "noise_precision"):
        noise_precision = scope.read(spec.solver.noise_precision or "1", Reach.CONSTANT)
        if is_number(noise_precision) and evaluate(noise_precision) <= 0:
            raise InputError("this must be above 0.", "The Markov chain has 1.")
    derived = {name: scope.definition(name) for name in scope.derived}
    observations = _observations(scope)
    introductions, periods = _introductions(scope), _periods(scope)
    vague = Distribution(NORMAL, (Number(0.0), Number(1.0)))
    unknowns = (Unknown(free, free, vague),) if free else read_unknowns(scope)
    for name in spec.parameters:
        # Only priors use those that are left, and a simulation needs no value for what they use.
        with suppress(InputError):
            scope.definition(name)
    return Model(
        compartments=tuple(spec.model.compartments),
        transitions=transitions,
        initial=initial,
        population=spec.population,
        timeline=replace(scope.timeline, duration=scope.end),
        unknowns=unknowns,
        parameters={n: scope.resolved[n] for n in parameter_names(spec) if n in scope.resolved},
        knots=scope.knots,
        derived=derived,
        observations=observations,
        noise_precision=noise_precision,
        introductions=introductions,
        periods=periods,
        phases=scope.phases,
        covariates=tuple(dict.fromkeys(scope.covariates)),
        has_variants=bool(spec.variants),
        infected=_infected(spec),
    )


def _infected(spec: Spec) -> tuple[int, ...]:
    with at_key("model", "infected"):
        return tuple(sorted({_position(n, spec.model.compartments) for n in spec.model.infected}))


def _to_estimate(spec: Spec) -> tuple[list[str], dict[str, str | list[str]]]:
    fixed = spec.fit.fixed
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
    return estimated, fixed if isinstance(fixed, dict) else {}


def _position(name: str, compartments: list[str]) -> int:
    if name not in compartments:
        raise InputError(
            "the model has no such compartment.",
            suggest(name, compartments, "Its compartments are"),
        )
    return compartments.index(name)


def _transitions(scope: Scope) -> tuple[Transition, ...]:
    compartments = scope.spec.model.compartments
    with_switches = switch_finder(scope.end, scope.window, [*scope.spec.model.compartments, "t"])
    transitions = []
    for name, written in scope.spec.model.transitions.items():
        key = ("model", "transitions", name)
        if written.source == written.target:
            raise InputError(
                "the transition changes nothing.",
                "Give it `from`, `to`, or a different compartment for each.",
                key=key,
            )
        with at_key(*key, "from"):
            source = _position(written.source, compartments) if written.source else None
        with at_key(*key, "to"):
            target = _position(written.target, compartments) if written.target else None
        with at_key(*key, "rate"):
            rate = with_switches(scope.read(written.rate, Reach.STATE))
        transitions.append(Transition(name=name, source=source, target=target, rate=rate))
    return tuple(transitions)


def _initial(scope: Scope) -> tuple[Node, ...]:
    spec = scope.spec
    compartments = spec.model.compartments
    counts: dict[int, Node] = {}
    for name, text in spec.initial.items():
        with at_key("initial", name):
            position = _position(name, compartments)
            count = counts[position] = scope.read(text, Reach.CONSTANT)
            if is_number(count) and evaluate(count) < 0:
                raise InputError(f"{quoted(text)} is negative.", "A count is 0 or more.")
    if spec.population is not None:
        named = total(list(counts.values()))
        if is_number(named) and evaluate(named) > spec.population * (1 + 1e-12):
            raise InputError(
                f"the counts add up to {evaluate(named):g}, more than the population of "
                f"{spec.population:g}.",
                f"Lower them, or leave out {compartments[0]} so that it takes the remainder.",
                key=("initial",),
            )
        is_closed = all(each.source and each.target for each in spec.model.transitions.values())
        if (
            is_closed
            and 0 in counts
            and is_number(named)
            and evaluate(named) < spec.population - 1e-6
        ):
            raise InputError(
                f"the counts add up to {evaluate(named):g}, but the population is {spec.population:g}.",
                f"Give numbers of people, and leave out {compartments[0]} to have it take the remainder.",
                key=("initial",),
            )
        remainder = apply("-", Number(spec.population), named)
        counts.setdefault(
            0, apply("max", remainder, Number(0.0)) if is_number(named) else remainder
        )
    return tuple(counts.get(position, Number(0.0)) for position in range(len(compartments)))


def _observations(scope: Scope) -> dict[str, Distribution]:
    distributions = {}
    for name, text in scope.spec.observe.items():
        with at_key("observe", name):
            distributions[name] = read_distribution(parse(text), scope.resolve_observed)
    return distributions


def _introductions(scope: Scope) -> tuple[Introduction, ...]:
    found = []
    for index, written in enumerate(scope.spec.introductions):
        with at_key(*(("variants",) if scope.spec.variants else ("introductions", index))):
            time = scope.timeline.day(written.at)
            count = scope.read(written.count, Reach.CONSTANT)
            target = _position(written.to, scope.spec.model.compartments)
            if time < 0 or target == 0 or (is_number(count) and evaluate(count) < 0):
                raise InputError(
                    f"the introduction into {written.to} cannot be made.",
                    "It needs a time from the start on, a count of 0 or more, and a compartment "
                    "other than the first.",
                )
        found.append(Introduction(time, target, count))
    return tuple(sorted(found, key=lambda introduction: introduction.time))


def _periods(scope: Scope) -> dict[int, Distribution | float]:
    periods: dict[int, Distribution | float] = {}
    for name, text in (scope.spec.solver.periods or {}).items():
        with at_key("solver", "periods", name):
            tree, position = parse(text), _position(name, scope.spec.model.compartments)
            if isinstance(tree, Call) and tree.function in (*FAMILIES, "truncated"):
                distribution = read_distribution(
                    tree, lambda argument: scope.resolve(argument, Reach.CONSTANT)
                )
                periods[position] = distribution
                is_valid = distribution.is_fixed and distribution.support()[0] >= 0
            else:
                length = scope.resolve(tree, Reach.CONSTANT)
                periods[position] = days = float(evaluate(length)) if is_number(length) else 0.0
                is_valid = days > 0
            if not is_valid:
                raise InputError(
                    "a period must be positive, and cannot depend on what is estimated.",
                    "Give a number of days, or a distribution such as gamma(4, 0.8).",
                )
    return periods
