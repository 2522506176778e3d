"""Uses of `delayed(...)` in a rate that would run, and not mean what they seem to."""

from collections.abc import Mapping

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.model.structure import Model
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import ArrayCall, Call, Mix, Name, Node, is_number, whole_array

SHORTEST_MEAN = 0.5
"""In days. A delayed rate holds for up to a quarter of a day, which would distort a shorter delay."""
FEWEST_TICKS = 2
"""The same where a tick is longer than a day, so that the model stays within 1% of one in days."""


def refuse_misleading_rates(model: Model, delays: Mapping[str, Floats]) -> None:
    """`delays` has some days of delay for each delayed count."""
    timeline = model.timeline
    for count in model.delayed_rates:
        mean = np.nanmean(delays[count.name])
        if mean < SHORTEST_MEAN:
            raise InputError(
                f"{count.text} is in a rate, where a delay must average half a day or more.",
                "Leave so short a delay out, or write it with a compartment.",
                key=("model",),
            )
        if timeline.tick > 1 and mean < FEWEST_TICKS * timeline.tick:
            raise InputError(
                f"{count.text} is in a rate, where a delay in {timeline.unit}s must average "
                f"{timeline.length(FEWEST_TICKS * timeline.tick, '.2g')} or more.",
                "Write the model in a shorter `time.unit`, or the delay with `model.stages`.",
                key=("model",),
            )
    if model.delayed_rates:
        _refuse_no_first_event(model)
        _refuse_people_who_never_leave(model)


def _refuse_no_first_event(model: Model) -> None:
    """Refuse a transition that follows only its own earlier events, of which there are none."""
    rates = {each.name: each for each in model.transitions}
    for count in model.delayed_rates:
        sources = set(map(base_name, count.sources))
        cells = {
            base_name(other.rate_name)
            for other in model.delayed_rates
            if sources.issuperset(map(base_name, other.sources))
        }
        transitions = [rates[name] for name in count.sources]
        if transitions and all(_vanishes(whole_array(each.rate), cells) for each in transitions):
            raise InputError(
                "this follows only its own earlier events, and there are none, so it never happens.",
                "`initial` and `introductions` are not its events. Add a transition for the first cases, "
                "such as `seeding: {to: I, rate: 10 * (t < 1)}`, and delay the sum of the two.",
                key=transitions[0].key,
            )


def _vanishes(tree: Node, zeros: set[str]) -> bool:
    """Whether a tree is plainly 0 wherever these names are."""
    if isinstance(tree, Name):
        return base_name(tree.name) in zeros
    if not isinstance(tree, Call):
        return False
    parts = [_vanishes(argument, zeros) for argument in tree.arguments]
    if tree.function == "*" or isinstance(tree, Mix):
        return any(parts)
    if tree.function == "/":
        return parts[0]
    return all(parts) and (tree.function == "+" or isinstance(tree, ArrayCall))


def _refuse_people_who_never_leave(model: Model) -> None:
    """Refuse people in a compartment whose only way out is for those who came in by a transition."""
    entered = {target for event in model.events for target in event.targets}
    for exit in model.delayed_exits:
        source = exit.source or 0
        others = [each for each in model.transitions if each.source == source]
        at_start = model.initial[source]
        is_filled = source in entered or not is_number(at_start) or evaluate(at_start) > 0
        if is_filled and all(each in model.delayed_exits for each in others):
            name = base_name(model.compartments[source])
            raise InputError(
                f"those whom `initial` or `introductions` put in {name} would never leave by this.",
                f"Bring them in by a transition, such as `seeding: {{to: {name}, rate: 10 * (t < 1)}}`, "
                "and add that to what is delayed.",
                key=exit.key,
            )
