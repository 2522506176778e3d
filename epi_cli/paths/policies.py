"""Policies' cells in the states of paths: the switches that they show, and their use in a scenario."""

from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.model.structure import POLICY_CELLS, Model
from epi_cli.paths.paths import Paths, states_for
from epi_cli.paths.runner import Switches
from epi_cli.solvers.policies import DUE, ON, SINCE
from epi_cli.spec.evaluate import Variables, evaluate


def _cells(model: Model, states: Floats) -> Floats:
    """A view of `states` (..., states) as (..., cells, policies)."""
    cells = states[..., len(model.compartments) : len(model.states) - len(model.delayed_rates)]
    return cells.reshape(*states.shape[:-1], len(POLICY_CELLS), len(model.policies))


def with_switches_from_cells(paths: Paths) -> Paths:
    """Paths that no solver has logged, as a filter's, with each policy's last switch before each row.

    The compartments and the counts at a switch are interpolated between the rows.
    """
    model, cells = paths.model, _cells(paths.model, paths.states)
    since = cells[:, 1:, SINCE]
    numbers, rows, policies = np.nonzero(
        (paths.times[:-1, None] < since) & (since < paths.times[1:, None])
    )
    order = np.lexsort((since[numbers, rows, policies], numbers))
    numbers, rows, times = numbers[order], rows[order], since[numbers, rows, policies][order]
    whole = np.concatenate([paths.states, paths.counts.cumsum(axis=1)], axis=2)
    shares = (times - paths.times[rows]) / np.diff(paths.times)[rows]
    values = whole[numbers, rows] + shares[:, None] * (
        whole[numbers, rows + 1] - whole[numbers, rows]
    )
    first = len(model.compartments)
    values[:, first : first + len(model.policies)] = np.where(
        since[numbers, rows] <= times[:, None],
        cells[numbers, rows + 1, ON],
        cells[numbers, rows, ON],
    )
    return replace(paths, switches=Switches(numbers, times, values))


def last_states_for(model: Model, draws: Floats, past: Paths) -> Floats:
    """(paths, states): where the past ends, for a scenario's model with its own `draws`.

    A term or a delay that is under way takes the scenario's length, counted from when it began.
    """
    states = np.maximum(states_for(model, past.model, past.states[:, -1]), 0)
    earlier = {policy.name: policy for policy in past.model.policies}
    old = Variables(dict(zip(past.model.estimated_names, past.draws.T, strict=True)))
    new = Variables(dict(zip(model.estimated_names, draws.T, strict=True)))
    cells = _cells(model, states)
    for index, policy in enumerate(model.policies):
        if (before := earlier.get(policy.name)) is None:
            continue
        on, due, since = (cells[:, cell, index] for cell in (ON, DUE, SINCE))
        term_start = due - evaluate(before.lasts, old) if before.lasts else since
        term_end = term_start + evaluate(policy.lasts, new) if policy.lasts else 0.0
        delay_end = due - evaluate(before.delay, old) + evaluate(policy.delay, new)
        is_timed = np.where(on > 0, policy.lasts is not None, due > 0)
        ends = np.maximum(np.where(on > 0, term_end, delay_end), past.times[-1])
        states[:, len(model.compartments) + DUE * len(model.policies) + index] = is_timed * ends
    return states
