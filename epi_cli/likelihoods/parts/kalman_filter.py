"""The Kalman filter of the `linear_noise` likelihood, and its smoother, in compiled code.

The state is the compartments, then the transitions' counts on each counter (see `counters.py`), and
then, only when a path is drawn, their counts since the last stop. Call its length n.

Paths come from the simulation smoother of Durbin and Koopman (2002), which inverts nothing. A draw of
the state's error is carried through the filter beside the mean, with noise of its own in every step
and observation. A backward pass then adds what the later rows say.
"""

import math
from typing import NamedTuple

from epi_cli.arrays import Cube, Floats, IntMatrix, IntVector, Matrix, Vector
from epi_cli.compiler.formulas import clear
from epi_cli.compiler.pointers import call
from epi_cli.jit import helper
from epi_cli.likelihoods.parts.filtering import Stops
from epi_cli.likelihoods.parts.gaussian_steps import (
    GaussianState,
    add_times,
    copy_square,
    multiply,
    take_step,
)
from epi_cli.rng.variates import normal
from epi_cli.solvers.parts.grid import Grid


class KalmanFilter(NamedTuple):
    state: GaussianState
    grid: Grid
    stops: Stops
    initial_slots: IntVector
    reads_counts: int
    """Whether any series depends on a counter. If none does, the likelihood needs only compartments."""
    evaluate: int
    """The address of the function from `row` to `moments`."""
    pull_back: int
    """The address of its adjoint."""
    slots: IntMatrix
    """(stops, constants): where that function's constants are in the vector of values."""
    row: Vector
    """The time, the compartments and the counters."""
    moments: Vector
    """(2 * series,): each series' mean and then its variance."""
    moments_bar: Vector
    random: IntVector
    gradients: Cube
    """(stops, series, 1 + n): of the series' mean, by the time and the state."""
    gains: Cube
    """(stops, series, n): the Kalman gain."""
    scaled_innovations: Matrix
    """(stops, series): the innovation less that of the drawn error, over their variance."""
    covariances: Cube
    """(stops, n, n): of the filtered state."""
    propagators: Cube
    """(stops, n, n): the derivative of the state at each stop by that at the stop before."""
    path: Matrix
    """By stop: a smoothed draw, a filtered draw, and each series' share of variance from the process."""
    pointwise: Matrix
    """(rows, series): the terms of the log likelihood."""


@helper
def run_filter(record: KalmanFilter, values: Floats, unused: Floats, is_drawn: bool) -> float:
    """The sum of log p(value | those before). If `is_drawn`, fill `path` too.

    `unused` takes the derivatives by the values, which adjoints write and nothing reads.
    """
    state, grid, stops = record.state, record.grid, record.stops
    compartments, transitions = len(record.initial_slots), len(state.flows)
    size = compartments
    if is_drawn:
        size = len(state.mean)
    elif record.reads_counts:
        size += transitions * stops.resets.shape[1]
    clear(state.covariance)
    for index in range(len(state.mean)):
        state.mean[index] = values[record.initial_slots[index]] if index < compartments else 0.0
        state.error[index] = 0.0
        if not state.mean[index] >= 0.0:
            return -math.inf
    total = 0.0
    for stop in range(len(stops.times)):
        if stop > 0:
            _reset_counts(record, stop, size)
            for step in range(grid.outputs[stop - 1], grid.outputs[stop]):
                if not take_step(state, grid, step, size, values, unused, record.random, is_drawn):
                    return -math.inf
                if is_drawn:
                    so_far = record.propagators[stop]
                    multiply(state.propagator, so_far, state.work_matrix, size, False)
                    copy_square(state.work_matrix, so_far, size)
        for series in range(stops.low.shape[1]):
            total += _update(record, stop, series, size, values, unused, is_drawn)
            if not total > -math.inf:
                return -math.inf
        if is_drawn:
            _keep_filtered(record, stop)
    if is_drawn:
        _smooth(record)
    return total


@helper
def _reset_counts(record: KalmanFilter, stop: int, size: int) -> None:
    """On leaving for `stop`: zero the counts since the last stop, and each counter that begins anew."""
    state, resets = record.state, record.stops.resets[stop - 1]
    compartments, transitions = len(record.initial_slots), len(state.flows)
    for i in range(size):
        counter = (i - compartments) // transitions
        is_reset = i >= compartments and (counter == len(resets) or resets[counter] != 0)
        for j in range(size):
            record.propagators[stop, i, j] = 1.0 if i == j and not is_reset else 0.0
        if is_reset:
            state.mean[i] = state.error[i] = 0.0
            for j in range(size):
                state.covariance[i, j] = state.covariance[j, i] = 0.0


@helper
def _observe(
    record: KalmanFilter, stop: int, series: int, values: Floats, unused: Floats
) -> tuple[float, float]:
    """A series' mean and variance at the state's mean. The mean's gradient goes to `gradients`."""
    row, slots = record.row, record.slots[stop]
    row[0] = record.stops.times[stop]
    for index in range(1, len(row)):
        row[index] = record.state.mean[index - 1]
    for index in range(len(record.moments_bar)):
        record.moments_bar[index] = 1.0 if index == 2 * series else 0.0
    call(record.evaluate, 1, row, record.moments, values, slots, 0)
    gradient = record.gradients[stop, series]
    call(record.pull_back, 1, row, record.moments_bar, gradient, values, slots, unused, 0)
    return record.moments[2 * series], record.moments[2 * series + 1]


@helper
def _update(
    record: KalmanFilter,
    stop: int,
    series: int,
    size: int,
    values: Floats,
    unused: Floats,
    is_drawn: bool,
) -> float:
    """The Kalman update for one series' value y, if the stop has one. Return y's log density.

    With the series' mean h(m), its gradient g and its own variance R:

        S = g' C g + R,  K = C g / S,  m += K (y - h(m)),  C -= K K' S,  y ~ normal(h(m), S)
    """
    state, row = record.state, record.stops.rows[stop]
    gradient, gain = record.gradients[stop, series], record.gains[stop, series]
    share_column = record.path.shape[1] - record.stops.low.shape[1] + series
    for index in range(len(gradient)):
        gradient[index] = 0.0
    for index in range(len(gain)):
        gain[index] = 0.0
    record.scaled_innovations[stop, series] = 0.0
    record.path[stop, share_column] = math.nan
    if row < 0 or math.isnan(record.stops.low[row, series]):
        return 0.0

    expected, noise_variance = _observe(record, stop, series, values, unused)
    add_times(state.covariance, gradient[1:], gain, size, False)
    process_variance = drawn_innovation = 0.0
    for index in range(size):
        process_variance += gradient[index + 1] * gain[index]
        drawn_innovation += gradient[index + 1] * state.error[index]
    if is_drawn:
        drawn_innovation += math.sqrt(noise_variance) * normal(record.random)
    variance = process_variance + noise_variance
    innovation = record.stops.low[row, series] - expected
    term = -0.5 * (innovation * innovation / variance + math.log(2.0 * math.pi * variance))
    if variance == 0.0 and innovation == 0.0:  # The value was certain.
        term, variance = 0.0, 1.0
    if not (term < math.inf and noise_variance >= 0.0):
        term = -math.inf

    for i in range(size):
        for j in range(size):
            state.covariance[i, j] -= gain[i] * gain[j] / variance
    for index in range(size):
        gain[index] /= variance
        # Unlike in the textbook filter, the mean stays above 0, where the rates make sense.
        updated = state.mean[index] + gain[index] * innovation
        state.mean[index] = max(updated, 1e-3 * state.mean[index])
        state.error[index] -= gain[index] * drawn_innovation
    record.scaled_innovations[stop, series] = (innovation - drawn_innovation) / variance
    record.path[stop, share_column] = process_variance / variance
    record.pointwise[row, series] = term
    return float(term)


@helper
def _index_in_state(record: KalmanFilter, column: int) -> int:
    """The entry of the state that a column of a path shows. A path has no counters."""
    on_counters = len(record.state.flows) * record.stops.resets.shape[1]
    return column if column < len(record.initial_slots) else column + on_counters


@helper
def _path_width(record: KalmanFilter) -> int:
    return len(record.initial_slots) + len(record.state.flows)


@helper
def _keep_filtered(record: KalmanFilter, stop: int) -> None:
    """Keep the stop's covariance for the smoother, and put its filtered draw in both halves of `path`."""
    state, width = record.state, _path_width(record)
    copy_square(state.covariance, record.covariances[stop], len(state.mean))
    for column in range(width):
        index = _index_in_state(record, column)
        draw = state.mean[index] + state.error[index]
        record.path[stop, column] = draw
        record.path[stop, width + column] = max(draw, 0.0)


@helper
def _smooth(record: KalmanFilter) -> None:
    """Add to each filtered draw what the later rows say, by the modified Bryson-Frazier recursion.

    From r = 0 at the last stop, going backwards, with each update's gradient g and gain K:

        draw += C r;  r += g (scaled innovation - K' r) for each series;  r = F' r
    """
    adjoint, work = record.state.error, record.state.mean  # The filter has finished with these.
    size = len(adjoint)
    for index in range(size):
        adjoint[index] = 0.0
    for stop in range(len(record.path) - 1, -1, -1):
        for column in range(_path_width(record)):
            covariance = record.covariances[stop, _index_in_state(record, column)]
            for index in range(size):
                record.path[stop, column] += covariance[index] * adjoint[index]
            record.path[stop, column] = max(record.path[stop, column], 0.0)
        for series in range(record.stops.low.shape[1] - 1, -1, -1):
            weight = record.scaled_innovations[stop, series]
            for index in range(size):
                weight -= record.gains[stop, series, index] * adjoint[index]
            for index in range(size):
                adjoint[index] += record.gradients[stop, series, index + 1] * weight
        for index in range(size):
            work[index] = adjoint[index]
            adjoint[index] = 0.0
        add_times(record.propagators[stop], work, adjoint, size, True)
