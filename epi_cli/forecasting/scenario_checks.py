"""Whether a scenario can go with a fit's draws, and with the past that a forecast has behind it."""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.forecasting.scenarios import FOR_THE_PAST
from epi_cli.model.decisions.outcomes import FINAL
from epi_cli.model.structure import Model
from epi_cli.rng.streams import Purpose, generator
from epi_cli.spec.dimensions import base_name, element_names
from epi_cli.spec.evaluate import Variables, evaluate
from epi_cli.spec.tree import Node, Piecewise, names_in, walk, whole_array

PROBED_TIMES, PROBED_DRAWS = 100, 10


def refuse_other_estimates(base: Model, scenario: Model) -> None:
    """Refuse a scenario that needs an estimate which has no draws, or has dropped one of some knots."""
    dropped = {*base.estimated_names} - {*scenario.estimated_names}
    others = {*scenario.estimated_names} - {*base.estimated_names}
    if others := others | {name for name in dropped if base_name(name) in scenario.knots}:
        name = base_name(min(others))
        raise InputError(
            f"the estimates of {name} do not go with this: it has other knots or strata than were "
            "fitted.",
            "Keep as many knots as have estimates. To undo a step, move its knot past the end. Or "
            f"scale it, as in `parameters.{name}: 0.8 * {name}`.",
        )


def refuse_other_structure(base: Model, model: Model) -> None:
    """Refuse a forecast's scenario that could not go on from the fitted paths."""
    if (model.compartments, model.transition_names) != (
        base.compartments,
        base.transition_names,
    ):
        raise InputError(
            "a forecast must keep the fitted compartments and transitions.",
            "Give the model the transition from the outset, at a rate of 0.",
            key=("model",),
        )
    fitted, forecast = (
        [(count.sources, count in each.delayed_rates) for count in each.delayed]
        for each in (base, model)
    )
    if fitted != forecast:
        raise InputError(
            "a forecast must delay the transitions that the fit did.",
            "Put the same delayed(...) under `derived` from the outset. If the scenario changes one "
            "variant's factor of it, give that variant its own value under `variants` first.",
        )


def refuse_earlier_days(base: Model, scenario: Model, origin: float) -> None:
    """Refuse a forecast's scenario that names a day before its origin."""
    if days := [day for day in scenario.named_days - base.named_days if 0 < day < origin]:
        label = base.timeline.label
        raise InputError(
            f"this names {label(min(days))}, but a forecast's scenarios hold only from {label(origin)}.",
            f"{FOR_THE_PAST} For a forecast, name a later day.",
        )


def refuse_spent_change(base: Model, scenario: Model, draws: Floats, origin: float) -> None:
    """Refuse a forecast's scenario that would have changed the past, and changes nothing after that."""
    end = scenario.timeline.duration
    if differ(base, scenario, draws, 0, origin) and not differ(base, scenario, draws, origin, end):
        raise InputError(
            f"this changes nothing after {base.timeline.label(origin)}, where the forecast begins.",
            FOR_THE_PAST,
        )


def refuse_repriced_past(base: Model, scenario: Model, draws: Floats, origin: float) -> None:
    """Refuse a forecast's scenario whose new constant would multiply what has already happened.

    That is so if its difference from the base changes with the value of a reduction that sees the past.
    """
    rng = generator(0, Purpose.CHECKS)
    known: dict[str, Floats] = dict(zip(base.estimated_names, draws[0], strict=True))
    for each in base.reductions:
        sees_past = each.end <= origin if each.function == FINAL else each.start < origin
        for name in element_names(each.name, each.tree.dims):
            known[name] = rng.uniform(1, 2, 2) if sees_past else np.full(2, rng.uniform(1, 2))
    for old, new in zip(base.outcomes, scenario.outcomes, strict=True):
        if old.tree.dims != new.tree.dims or not known.keys() >= {*names_in(new.tree)}:
            continue
        gaps = evaluate(new.tree, known) - evaluate(old.tree, known)
        if old.reductions and not np.allclose(gaps[0], gaps[1], 1e-9, 1e-12, True):
            raise InputError(
                f"this changes a constant that the outcome {new.name} applies to its past too, although "
                f"the scenario holds only from {base.timeline.label(origin)}.",
                "To apply it from then on, move it inside, as in total(price * U). To leave the "
                f"past out, add from={base.timeline.moment(origin)}.",
            )


def differ(one: Model, other: Model, draws: Floats, start: float, end: float) -> bool:
    """Whether two models differ between two days, as far as trying some times, states and draws shows."""
    trees = [_trees_between(model, start, end) for model in (one, other)]
    if trees[0].keys() != trees[1].keys() or one.states != other.states:
        return True
    arrays = dict.fromkeys(
        (whole_array(tree), whole_array(trees[1][key])) for key, tree in trees[0].items()
    )
    nodes = walk(*(tree for pair in arrays for tree in pair))
    breaks = np.unique(
        [day for node in nodes if isinstance(node, Piecewise) for day in node.breaks]
    )
    marks = np.union1d(
        np.linspace(start, end, PROBED_TIMES), breaks[(start < breaks) & (breaks < end)]
    )
    times, rng = (marks[:-1] + marks[1:]) / 2, generator(0, Purpose.CHECKS)
    shape, policies = (PROBED_DRAWS, 1), {policy.name for policy in one.policies}
    known = {
        name: rng.integers(2, size=shape) if name in policies else np.exp(rng.uniform(0, 12, shape))
        for name in names_in(*(tree for pair in arrays for tree in pair))
    }
    some = draws[np.linspace(0, len(draws) - 1, PROBED_DRAWS).astype(int)]
    known |= dict(zip(one.estimated_names, some.T[..., None], strict=True))
    variables = Variables(known | {"t": times})
    return not all(
        first.dims == second.dims
        and np.allclose(evaluate(first, variables), evaluate(second, variables), 1e-12, 0, True)
        for first, second in arrays
    )


def _trees_between(model: Model, start: float, end: float) -> dict[object, Node]:
    """All that a model's paths and results depend on between two days, each under a key."""
    events = [event for event in model.events if start <= event.time <= end]
    trees: dict[object, Node] = {
        ("rate", each.name, each.source, each.target): each.rate for each in model.transitions
    }
    trees |= {("noise", each.name): each.noise for each in model.transitions if each.noise}
    trees |= {("initial", at): tree for at, tree in enumerate(model.initial) if start == 0}
    trees |= {(each.time, each.kind, each.moves): each.amount for each in events}
    trees |= {("derived", name): tree for name, tree in model.derived.items()}
    trees |= {each.name: each.tree for each in model.reductions}
    trees |= {("outcome", each.name): each.tree for each in model.outcomes}
    for name, noise in model.observations.items():
        trees |= {(name, noise.family.name, at): tree for at, tree in enumerate(noise.arguments)}
    trees |= {("delay", at): tree for at, tree in enumerate(model.delay_arguments)}
    for policy in model.policies:
        parts = (*policy.margins, policy.lasts, policy.delay)
        trees |= {(policy.name, policy.times, at): tree for at, tree in enumerate(parts) if tree}
    return trees
