"""A finished SIR outbreak of which only the removal times are seen (O'Neill and Roberts 1999).

The infection times are hidden variables. Given them, the log likelihood needs only the integrals of
S I and of I. The times are unlabelled, so any infection may move to any time before the last
removal, and a move costs no more than the number of events that it passes.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntPointer, IntVector, Matrix, Pointer, Vector
from epi_cli.compiler.pointers import unpack
from epi_cli.density.density import GRADIENT, REFRESH, REPORT
from epi_cli.errors import InputError
from epi_cli.jit import helper
from epi_cli.likelihoods.likelihood import Binding, Evaluation, Likelihood, Problem
from epi_cli.likelihoods.parts.observations import refuse_impossible
from epi_cli.likelihoods.parts.removal_recursion import removal_log_likelihood
from epi_cli.model.polynomial import SIRForm, sir_form
from epi_cli.model.step_distributions import step_distributions
from epi_cli.model.structure import Model
from epi_cli.rng.variates import uniform
from epi_cli.solvers.registry import resolve_solver
from epi_cli.solvers.system import System
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.tree import is_number

# The columns of `events`: the time, +1 for an infection or -1 for a removal, and S and I just before.
TIME, KIND, SUSCEPTIBLE, INFECTIOUS = range(4)
# The entries of `sums`: the integrals of S I and of I, and the sum over events of log(S I) or log(I).
PAIR_DAYS, INFECTIOUS_DAYS, LOG_COUNTS = range(3)


class _Record(NamedTuple):
    events: Matrix
    """(events, 4), in order of time."""
    sums: Vector
    infections: int
    """How many of the events are infections. The initial cases are not among them."""
    contact_slot: int
    recovery_slot: int
    random: IntVector
    path_times: Vector
    initial: Vector
    changes: Matrix
    """What an infection and what a removal add to a row of `path`."""
    path: Matrix
    pointwise: Matrix


def _form(model: Model) -> SIRForm:
    form = sir_form(model)
    is_plain = model.is_autonomous and not model.observations and not model.events
    if form is None or not is_plain or not all(map(is_number, model.initial)):
        raise InputError(
            "the removal_times likelihood needs an SIR model with constant rates, known initial "
            "counts and no `observe`.",
            "For other models, count the removals per day and use `fit.likelihood: trajectory`.",
            key=("fit", "likelihood"),
        )
    return form


def _bind(problem: Problem) -> Binding:
    model, dataset = problem.system.model, problem.dataset
    form = _form(model)
    name = model.transition_names[form.removal]
    if name not in dataset.series or np.isnan(dataset.series[name]).any():
        raise InputError(
            f"every {name} must be known.",
            f"Give one row per {name}, or a series called {name} with no gaps.",
            key=("data", "series"),
        )
    counts = dataset.series[name]
    distribution = step_distributions(model, False, 1)[name]
    refuse_impossible(name, dataset.aligned[name], distribution, model.timeline, ("data", "series"))
    removals = np.repeat(dataset.times, np.rint(counts).astype(int))
    initial = np.array([float(evaluate(tree)) for tree in model.initial])
    first, susceptible = initial[form.infectious], initial[form.susceptible]
    if not 1 <= first <= len(removals) <= first + susceptible or removals[0] <= 0:
        raise InputError(
            f"{len(removals)} removals cannot come from {first:g} initial cases and {susceptible:g} "
            "susceptibles, all of them after the start.",
            "`time.start` is when the first case was infected, and `initial` must have that case.",
            key=("initial",),
        )
    solver = resolve_solver(problem.solver, model, problem.progress)
    outputs = model.timeline.output_times()
    times = np.union1d(outputs[outputs < dataset.last], dataset.times)
    record = partial(_compile, problem.system, form, removals, initial, times)

    def evaluate_exactly(values: Floats, _seed: int) -> Evaluation:
        contact, recovery = (
            values[problem.system.layout.slot(rate)] for rate in (form.contact, form.recovery)
        )
        return Evaluation(removal_log_likelihood(removals, susceptible, first, contact, recovery))

    return Binding(
        solver=solver,
        dataset=dataset.only([name]),
        distributions={},
        terms=(),
        compile=record,
        path_times=times,
        evaluate=evaluate_exactly,
    )


def _compile(
    system: System, form: SIRForm, removals: Floats, initial: Floats, path_times: Floats
) -> _Record:
    model = system.model
    first = round(initial[form.infectious])
    # To begin with, each infection comes shortly before the removal that would end the outbreak.
    infections = removals[first - 1 : -1] - min(0.9 * removals[0], 0.1 * removals[-1])
    times = np.append(infections, removals)
    order = np.argsort(times, kind="stable")
    kinds = np.append(np.ones(len(infections)), -np.ones(len(removals)))[order]
    susceptible = initial[form.susceptible] - np.cumsum(kinds > 0) + (kinds > 0)
    events = np.column_stack([np.sort(times), kinds, susceptible, first + np.cumsum(kinds) - kinds])
    changes = np.hstack([model.stoichiometry, np.eye(2)])[[form.infection, form.removal]]
    sums = np.zeros(3)
    _fill_sums(events, sums)
    return _Record(
        events=events,
        sums=sums,
        infections=len(infections),
        contact_slot=system.layout.slot(form.contact),
        recovery_slot=system.layout.slot(form.recovery),
        random=np.zeros(4, dtype=np.int64),
        path_times=path_times,
        initial=initial,
        changes=changes,
        path=np.zeros((len(path_times), system.path_width)),
        pointwise=np.zeros((0, 0)),
    )


def log_likelihood(context: IntPointer, values: Pointer, values_bar: Pointer, flags: int) -> float:
    """The log density of all event times. Under `REFRESH` it first moves the infection times.

    infections * log(contact) + removals * log(recovery) + LOG_COUNTS
        - contact * PAIR_DAYS - recovery * INFECTIOUS_DAYS
    """
    record = unpack(context, _Record)
    contact, recovery = values[record.contact_slot], values[record.recovery_slot]
    if not (contact > 0.0 and recovery > 0.0):
        return -math.inf
    if flags & REFRESH:
        for _ in range(record.infections):
            _move_one_infection(record.events, contact, recovery, record.random)
        _fill_sums(record.events, record.sums)
    if flags & REPORT:
        _write_path(record)
    infections, removals = record.infections, len(record.events) - record.infections
    if flags & GRADIENT:
        values_bar[record.contact_slot] += infections / contact - record.sums[PAIR_DAYS]
        values_bar[record.recovery_slot] += removals / recovery - record.sums[INFECTIOUS_DAYS]
    rates = infections * math.log(contact) + removals * math.log(recovery)
    return float(
        rates
        - contact * record.sums[PAIR_DAYS]
        - recovery * record.sums[INFECTIOUS_DAYS]
        + record.sums[LOG_COUNTS]
    )


@helper
def _fill_sums(events: Matrix, sums: Vector) -> None:
    """Compute the three sufficient statistics in `sums` from the events."""
    sums[PAIR_DAYS] = sums[INFECTIOUS_DAYS] = sums[LOG_COUNTS] = before = 0.0
    for event in range(len(events)):
        time = events[event, TIME]
        susceptible, infectious = events[event, SUSCEPTIBLE], events[event, INFECTIOUS]
        sums[PAIR_DAYS] += (time - before) * susceptible * infectious
        sums[INFECTIOUS_DAYS] += (time - before) * infectious
        sums[LOG_COUNTS] += math.log(
            infectious * (susceptible if events[event, KIND] > 0.0 else 1.0)
        )
        before = time


@helper
def _move_one_infection(events: Matrix, contact: float, recovery: float, random: IntVector) -> None:
    """A Metropolis move of one infection time, which keeps `events` sorted and its S and I up to date.

    The proposal is symmetric: uniform within two infectious periods, or now and then over the whole
    outbreak.
    """
    old = len(events) - 1
    while events[old, KIND] < 0.0:  # The last event is a removal, so this draws at least once.
        old = int(uniform(random) * len(events))
    old_time, end = events[old, TIME], events[len(events) - 1, TIME]
    is_near = uniform(random) < 0.8
    time = old_time + (4.0 * uniform(random) - 2.0) / recovery if is_near else uniform(random) * end
    if not 0.0 < time < end:
        return
    # Between the two times, S changes by `direction` and I by -`direction`. Walk through the events
    # there, adding up the change in the integral of S I, and multiplying the ratios of their rates.
    direction = 1 if time > old_time else -1
    new, clock, pairs, odds, log_odds = old, old_time, 0.0, 1.0, 0.0
    while True:
        ahead, state = new + direction, max(new, new + direction)
        is_last = ahead < 0 or direction * (events[ahead, TIME] - time) >= 0.0
        until = time if is_last else events[ahead, TIME]
        infectious = events[state, INFECTIOUS]
        pairs += (until - clock) * (infectious - events[state, SUSCEPTIBLE] - direction)
        if is_last:
            break
        odds *= 1.0 - direction / events[ahead, INFECTIOUS]
        if not 1e-100 < odds < 1e100:
            odds, log_odds = 1.0, log_odds + math.log(odds)
        new, clock = ahead, until
    infectious -= direction > 0
    log_odds += (
        math.log(odds * infectious / events[old, INFECTIOUS])
        - contact * pairs
        + recovery * (time - old_time)
    )
    if not math.log(uniform(random)) < log_odds:
        return
    susceptible = events[state, SUSCEPTIBLE] + (direction > 0)
    for event in range(old, new, direction):
        events[event, TIME] = events[event + direction, TIME]
        events[event, KIND] = events[event + direction, KIND]
        events[event, SUSCEPTIBLE] = events[event + direction, SUSCEPTIBLE] + direction
        events[event, INFECTIOUS] = events[event + direction, INFECTIOUS] - direction
    events[new, TIME], events[new, KIND] = time, 1.0
    events[new, SUSCEPTIBLE], events[new, INFECTIOUS] = susceptible, infectious


@helper
def _write_path(record: _Record) -> None:
    """Fill `path` (times, compartments + 2) with the state and the counts since the time before."""
    path, size, event = record.path, len(record.initial), 0
    for row in range(len(path)):
        for column in range(path.shape[1]):
            if column >= size:
                path[row, column] = 0.0
            else:
                path[row, column] = path[row - 1, column] if row else record.initial[column]
        while event < len(record.events) and record.events[event, TIME] <= record.path_times[row]:
            for column in range(path.shape[1]):
                path[row, column] += record.changes[int(record.events[event, KIND] < 0.0), column]
            event += 1


REMOVAL_TIMES = Likelihood(
    name="removal_times",
    solvers=("gillespie",),
    bind=_bind,
    log_likelihood=log_likelihood,
    methods=("gibbs",),
    events=lambda model: model.transition_names[_form(model).removal],
    hidden=("events", "sums", "random"),
    sweeps_per_path=10,
)
