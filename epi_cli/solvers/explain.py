"""Each solver status as a sentence with its remedy."""

from collections.abc import Callable

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import ComputationError, EpiError, InputError
from epi_cli.model.structure import Model
from epi_cli.solvers import faults
from epi_cli.solvers.system import Dynamics
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.evaluate import evaluate


def explain(status: float, dynamics: Dynamics, model: Model, draw: Floats) -> EpiError:
    """The error for a fault that a solver has just recorded in `dynamics`."""
    return _EXPLANATIONS[status](dynamics, model, draw)


def _bad_rate(dynamics: Dynamics, model: Model, _draw: Floats) -> ComputationError:
    time, index, rate = dynamics.fault
    transition = model.transitions[int(index)]
    remedy = "Look for a division by 0, the log or root of a negative number, or runaway growth."
    if rate < 0:
        remedy = "A rate cannot be negative. Check its parameters, or wrap it in max(..., 0)."
    problem = f"the rate of {transition.name} is {rate:.4g} on {model.timeline.label(time)}."
    return ComputationError(problem, remedy, key=transition.key)


def _negative_state(dynamics: Dynamics, model: Model, draw: Floats) -> ComputationError:
    time, index, _ = dynamics.fault
    compartment, when = model.compartments[int(index)], model.timeline.label(time)
    emptied = {
        **dict(zip(model.estimated_names, draw, strict=True)),
        **dict(zip(model.states, np.maximum(dynamics.point[1:], 0), strict=True)),
        "t": time,
        compartment: 1e-300,
    }
    for transition in model.transitions:
        if transition.source == index and evaluate(transition.rate, emptied) > 1e-20:
            return ComputationError(
                f"{transition.name} goes on draining {compartment} when it is empty, on {when}.",
                "Make the rate vanish with its source: for example, "
                f"min(RATE, {base_name(compartment)}).",
                key=transition.key,
            )
    return ComputationError(
        f"the step is too long for the rates: {compartment} went below 0 on {when}.",
        "Shorten `solver.dt` to well under the shortest mean sojourn time in a compartment. For an ODE "
        "with fast and slow rates together, set `solver.method: rosenbrock`.",
        key=("solver", "dt"),
    )


def _step_too_small(dynamics: Dynamics, model: Model, _draw: Floats) -> ComputationError:
    return ComputationError(
        f"the solver cannot get past {model.timeline.label(dynamics.fault[0])}: its steps have "
        "become too short.",
        "If a rate jumps with the state, set `solver.method: rk4`, whose steps are fixed. Otherwise "
        "look for runaway growth; or, for rates that become very fast, use rosenbrock.",
        key=("solver",),
    )


def _too_many_events(dynamics: Dynamics, model: Model, _draw: Floats) -> ComputationError:
    time, _, limit = dynamics.fault
    return ComputationError(
        f"a path reached the limit of {limit:,.0f} events on {model.timeline.label(time)}.",
        "Look for runaway growth. For large counts use tau_leap, or raise `solver.max_events`.",
        key=("solver",),
    )


def _too_large(dynamics: Dynamics, model: Model, _draw: Floats) -> ComputationError:
    time, index, _ = dynamics.fault
    return ComputationError(
        f"{model.transitions[int(index)].name} takes the counts past {faults.MAX_COUNT:g} on "
        f"{model.timeline.label(time)}.",
        "Look for runaway growth, or end the simulation sooner.",
        key=("solver",),
    )


def _unbounded_rate(dynamics: Dynamics, model: Model, _draw: Floats) -> ComputationError:
    return ComputationError(
        f"the rates have no finite upper bound just after {model.timeline.label(dynamics.fault[0])}.",
        "Look for a division by something that reaches 0 there. Or use gillespie, which narrows its "
        "bounds, or a fixed-step solver.",
        key=("solver",),
    )


def _bad_event(dynamics: Dynamics, model: Model, _draw: Floats) -> ComputationError:
    time, _, amount = dynamics.fault
    return ComputationError(
        f"an introduction on {model.timeline.label(time)} has the count or share {amount:.4g}.",
        "A count is 0 or more, and a share is between 0 and 1. Give it a prior that keeps to that.",
        key=("introductions",),
    )


def _bad_delay(_dynamics: Dynamics, model: Model, _draw: Floats) -> ComputationError:
    texts = dict.fromkeys(count.text for count in model.delayed_rates)
    return ComputationError(
        f"an argument of the delay in {' or '.join(texts)} is out of range.",
        "Give it a value or a prior that keeps the delay positive.",
    )


def _policy_error(dynamics: Dynamics, model: Model, problem: str, remedy: str) -> InputError:
    time, index, _ = dynamics.fault
    name = model.policies[int(index)].name
    return InputError(
        f"on {model.timeline.label(time)}, {name} {problem}",
        remedy,
        key=("policies", base_name(name)),
    )


def _chatter(dynamics: Dynamics, model: Model, _draw: Floats) -> InputError:
    return _policy_error(
        dynamics,
        model,
        "chatters: it has been starting more than once a day.",
        "Leave a gap between `when` and `until`, as in U > 80 and U < 40. Or give it a term of a day or "
        "more, with `lasts` in place of `until`.",
    )


def _overlap(dynamics: Dynamics, model: Model, _draw: Floats) -> InputError:
    if dynamics.fault[2]:
        return _policy_error(
            dynamics,
            model,
            "chatters: its own effect meets `until` as soon as it comes on.",
            "Let `until` watch a compartment, which takes time to change. Or give it a term, with "
            "`lasts`.",
        )
    return _policy_error(
        dynamics,
        model,
        "chatters: `when` and `until` both hold.",
        "Leave a gap between them, as in U > 80 and U < 40. To end it for good on some day, multiply "
        "`when` by (t < DAY) too.",
    )


def _bad_term(dynamics: Dynamics, model: Model, _draw: Floats) -> InputError:
    return _policy_error(
        dynamics,
        model,
        f"has a term or a delay of {model.timeline.length(dynamics.fault[2], '.4g')}.",
        "`lasts` must be above 0, and `delay` 0 or more, in every draw. To act sooner than that, "
        "lower the threshold.",
    )


def _too_many_switches(dynamics: Dynamics, model: Model, _draw: Floats) -> ComputationError:
    return ComputationError(
        f"by {model.timeline.label(dynamics.fault[0])} the policies have switched too often to hold.",
        "Widen the gaps between `when` and `until`, or use rk45.",
        key=("policies",),
    )


_EXPLANATIONS: dict[float, Callable[[Dynamics, Model, Floats], EpiError]] = {
    faults.CHATTER: _chatter,
    faults.OVERLAP: _overlap,
    faults.BAD_TERM: _bad_term,
    faults.TOO_MANY_SWITCHES: _too_many_switches,
    faults.BAD_DELAY: _bad_delay,
    faults.BAD_EVENT: _bad_event,
    faults.TOO_MANY_EVENTS: _too_many_events,
    faults.TOO_LARGE: _too_large,
    faults.UNBOUNDED_RATE: _unbounded_rate,
    faults.STOPPED: lambda *_: ComputationError("the simulation was stopped."),
    faults.BAD_RATE: _bad_rate,
    faults.NEGATIVE_STATE: _negative_state,
    faults.STEP_TOO_SMALL: _step_too_small,
}
