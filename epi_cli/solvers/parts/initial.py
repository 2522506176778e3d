"""The state that a solver starts from."""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import ComputationError, InputError, Key
from epi_cli.model.structure import EventKind, Model
from epi_cli.solvers.faults import MAX_COUNT
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import Node, is_number


def refuse_fractions(model: Model, solver: str) -> None:
    """Refuse a given count that is not a whole number. The first compartment's comes last."""
    counts: list[tuple[str, Node, Key]] = [
        (name, tree, ("initial", base_name(name)))
        for name, tree in reversed(list(zip(model.compartments, model.initial, strict=True)))
    ]
    for event in [event for event in model.events if event.kind is not EventKind.SHARE]:
        name = model.compartments[(event.targets or [0])[0]]
        counts.append((f"the introduction into {name}", event.amount, ()))
    for name, tree, key in counts:
        value = float(evaluate(tree)) if is_number(tree) else 0.0
        if abs(value - round(value)) > 1e-6 or value > MAX_COUNT:
            remedy = "Give a whole number, with floor(...) if need be"
            if model.inputs and key == ("initial", base_name(model.compartments[0])):
                remedy = (
                    "If it is what N leaves over, write it out under `initial`, as in floor(N) - 10"
                )
            raise InputError(
                f"{name} is {value:.15g}, but {solver} needs integer counts (up to {MAX_COUNT:g}).",
                f"{remedy}; or use euler_maruyama or an ODE.",
                key=key or ("solver", "method"),
            )


def initial_states(model: Model, states: Floats, has_integer_counts: bool) -> Floats:
    """The states checked; and, for integer counts, rounded by largest remainder to keep each total.

    With dimensions, that is the total of each stratum.
    """
    invalid = np.argwhere(~((states >= 0) & (states < np.inf)))
    if len(invalid) and model.endemic:
        raise ComputationError(
            "the rates at the start have no equilibrium that could be found.",
            "Births must make up for deaths. For a population that grows or shrinks, start some "
            "generations earlier, with counts under `initial`.",
            key=("initial",),
        )
    if len(invalid):
        row, column = invalid[0]
        raise ComputationError(
            f"{model.compartments[column]} starts at {states[row, column]:g}.",
            "Keep the initial counts between 0 and the population.",
            key=("initial",),
        )
    if not has_integer_counts:
        return states
    is_count = np.arange(len(model.states)) < len(model.compartments)
    rounded = np.where(is_count, np.floor(states), states)
    if np.array_equal(rounded, states):
        return rounded
    firsts = np.broadcast_to(model.firsts, states.shape)
    spare = np.zeros_like(states)
    np.add.at(spare.T, model.firsts, (states - rounded).T)
    places = np.argsort(np.lexsort((rounded - states, firsts), axis=1), axis=1)
    ranks = places - np.searchsorted(np.sort(model.firsts), model.firsts)
    return np.asarray(rounded + (ranks < np.rint(spare)[:, model.firsts]))
