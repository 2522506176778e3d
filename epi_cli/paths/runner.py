"""Running a compiled solver for a block of paths. Outside this folder, use `Simulator`."""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from epi_cli.arrays import Cube, Floats, Integers, IntMatrix, IntVector, Mask, Matrix, Vector
from epi_cli.compiler.lanes import padded
from epi_cli.compiler.native import address_of, kernel
from epi_cli.compiler.pointers import Packed, call
from epi_cli.jit import helper
from epi_cli.likelihoods.delays.rates import bins_per_day
from epi_cli.model.structure import Model
from epi_cli.parallel import map_in_order
from epi_cli.paths.blocks import split
from epi_cli.paths.delayed_rates import prepare_bins, run_by_bins
from epi_cli.paths.delays import Flows, carried_rates
from epi_cli.rng.streams import Purpose, new_stream, replicate_states
from epi_cli.solvers.events import Events, apply_event, event_times, events_within
from epi_cli.solvers.explain import explain
from epi_cli.solvers.faults import BAD_EVENT, OK, STOPPED, record_fault
from epi_cli.solvers.parts.initial import initial_states
from epi_cli.solvers.parts.rows import read_state, start_policies
from epi_cli.solvers.policies import LOGGED, PATH
from epi_cli.solvers.registry import solver_for
from epi_cli.solvers.solver import BlockRunner, Solver, SolverInputs
from epi_cli.solvers.system import Dynamics, System
from epi_cli.spec.schema.solver import SolverSpec
from epi_cli.spec.timeline import with_multiples

Result = TypeVar("Result")

_VALUES_PER_BLOCK = 250_000


class _Thread(NamedTuple):
    """One thread's solver."""

    address: int
    """The address of `Solver.run`."""
    context: int
    random: IntVector
    """The state of the solver's random stream."""
    stop: IntVector
    events: Events
    times: Vector
    dynamics: Dynamics
    last_piece: int
    """The piece of the rates that holds from the last time."""
    no_counts: Vector


class Switches(NamedTuple):
    """The points of some paths at which a policy switched. They are in order."""

    paths: Integers
    """(switches,): the position of each one's path."""
    times: Floats
    values: Floats
    """(switches, columns): the states just after, and each transition's count since the path began."""

    def where(self, is_kept: Mask) -> "Switches":
        return Switches(self.paths[is_kept], self.times[is_kept], self.values[is_kept])


class _Workspace(NamedTuple):
    run_block: BlockRunner
    inputs: SolverInputs
    kept_alive: object


@kernel
def _run_block(runner: _Thread, values: Matrix, seeds: IntMatrix, paths: Cube) -> int:
    """Fill `paths` (paths, times, compartments + transitions) from their first rows.

    `values` has a row for each path or one for all, and `seeds` is (paths, 4). Return the number of
    paths finished. A path that failed has its status in its first cell.
    """
    for index in range(len(paths)):
        for word in range(len(runner.random)):
            runner.random[word] = seeds[index, word]
        runner.dynamics.policies.tally[PATH] = index
        status = _run_path(runner, values[min(index, len(values) - 1)], paths[index])
        if status != OK:
            paths[index, 0, 0] = status
            return index
    return len(paths)


@helper
def _run_path(runner: _Thread, values: Vector, path: Matrix) -> float:
    """Run the solver from each event to the next, and on to the end. Return a status."""
    first, events = 0, runner.events
    for event in range(len(events.rows)):
        row = events.rows[event]
        status = _run_rows(runner, values, path, first, row)
        if status != OK:
            return status
        if not apply_event(events, event, values, path[row], runner.random):
            time, amount = runner.times[row], values[events.slots[event]]
            return record_fault(runner.dynamics.fault, BAD_EVENT, time, event, amount)
        first = row
    if first < len(path) - 1:
        return _run_rows(runner, values, path, first, len(path) - 1)
    # No solver starts from an event at the very end, and yet that may switch a policy.
    read_state(runner.dynamics, path[first], runner.times[first], runner.no_counts)
    return start_policies(runner.dynamics, values, runner.no_counts, runner.last_piece, path[first])


@helper
def _run_rows(runner: _Thread, values: Vector, path: Matrix, first: int, last: int) -> float:
    if runner.stop[0]:
        return STOPPED
    if last == first:
        return OK
    return call(runner.address, runner.context, values, first, last, path[first:])


def over_intervals(size: int, paths: Floats, times: Floats, starts: Floats, ends: Floats) -> Floats:
    """paths of `size` states at `ends`, with counts since `starts`. Both are among `times`."""
    first, last = np.searchsorted(times, starts) + 1, np.searchsorted(times, ends)
    chosen = paths[:, last]
    for row in np.flatnonzero(first != last):
        chosen[:, row, size:] = paths[:, first[row] : last[row] + 1, size:].sum(axis=1)
    return chosen


def thin_out(size: int, paths: Floats, times: Floats, kept: Floats) -> Floats:
    """Paths at fewer times, with counts since the previous one that is kept."""
    if len(kept) == len(times):
        return paths
    return over_intervals(size, paths, times, np.append(kept[0], kept[:-1]), kept)


def _switches(log: Floats, paths: Floats, times: Floats, size: int) -> Switches:
    """The switches in a solver's log, for its paths at these times."""
    positions, rows = log[:, 0].astype(np.int64), np.searchsorted(times, log[:, 1], "right") - 1
    since_row = log[:, 2 + size :] * (times[rows] < log[:, 1])[:, None]
    counts = paths[..., size:].cumsum(axis=1)[positions, rows] + since_row
    return Switches(positions, log[:, 1].copy(), np.hstack([log[:, 2 : 2 + size], counts]))


def blocks_of(count: int, model: Model, times: int, has_lanes: bool = False) -> list[range]:
    """Path numbers in blocks that are small enough to hold and many enough to share out."""
    # What Python does for each block grows with the strata, so their blocks are larger.
    room = _VALUES_PER_BLOCK * (16 if model.strata else 1)
    held = room // (times * (len(model.states) + len(model.transitions)))
    size = max(1, min(held, count // 32))
    if has_lanes:
        size = max(1, min(held, padded(size)))
    return split(count, size)


@dataclass
class Runner:
    """A solver for one system and one list of times, with working space for each thread."""

    system: System
    spec: SolverSpec
    times: Floats
    seed: int
    purpose: Purpose
    is_mean: bool = False
    _threads: threading.local = field(default_factory=threading.local, init=False)
    _lock: threading.Lock = field(default_factory=threading.Lock, init=False)
    _stop: Integers = field(default_factory=lambda: np.zeros(1, np.int64), init=False)

    @property
    def solver(self) -> Solver:
        solver = solver_for(self.spec)
        if self.is_mean and solver.prepare_mean:
            return replace(solver, prepare=solver.prepare_mean, has_integer_counts=False)
        return solver

    @cached_property
    def _has_lanes(self) -> bool:
        lanes = self.solver.in_lanes
        return lanes is not None and len(self.times) > 1 and lanes.suits(self.system.model)

    @property
    def compiled(self) -> list[Callable[..., Any]]:
        """The functions that run the paths of any model with this solver."""
        return [] if self._has_lanes else [_run_block, self.solver.run]

    def blocks(self, count: int) -> list[range]:
        return blocks_of(count, self.system.model, len(self.times), self._has_lanes)

    def map(
        self, work: Callable[[range], Result], blocks: list[range], jobs: int
    ) -> Iterator[Result]:
        """`work` for each block, on threads. A failure or Ctrl-C stops the paths under way."""
        # For a lone path, this thread's working space is kept for the next call.
        if blocks == [range(1)] and jobs == 1:
            yield work(range(1))
            return
        try:
            yield from map_in_order(work, blocks, jobs, lambda: self._stop.fill(1))
        finally:
            self._stop.fill(0)

    def run(
        self, block: range, draws: Floats, states: Floats | None = None, past: Sequence[Flows] = ()
    ) -> tuple[Floats, Switches | None]:
        """The block's paths, as (path, time, column); and their switches, if there are policies.

        `draws` has a row for each path, or one for all. So has `states`, to start from in place of
        the model's initial state. Delayed rates then follow the flows of the block's `past` too.
        """
        run_block, inputs, _ = self._workspace()
        model, size = self.system.model, len(self.system.model.states)
        values = self.system.layout.values(draws)
        paths = np.zeros((len(block), len(inputs.times), self.system.path_width))
        paths[:, 0, :size] = initial_states(
            model,
            values[:, self.system.initial_slots] if states is None else states,
            self.solver.has_integer_counts,
        )
        if model.delayed_rates:
            per_day = bins_per_day(self.spec.dt, model.timeline)
            carried = carried_rates(model, past, inputs.times, per_day)
            paths[..., size - len(model.delayed_rates) : size] = carried
        seeds = replicate_states(self.seed, self.purpose, block.start, len(block))
        log, tally = inputs.dynamics.policies.log, inputs.dynamics.policies.tally
        tally[LOGGED] = 0
        done = run_block(values, seeds, paths)
        if done < len(block):
            raise explain(
                paths[done, 0, 0], inputs.dynamics, model, draws[min(done, len(draws) - 1)]
            )
        if tally[LOGGED] > len(log):  # The same paths again, with room for all their switches.
            with self._lock:
                self._threads.workspace = self._new_workspace(2 * int(tally[LOGGED]))
            return self.run(block, draws, states, past)
        switches = (
            _switches(log[: tally[LOGGED]], paths, inputs.times, size) if model.policies else None
        )
        return thin_out(size, paths, inputs.times, self.times), switches

    def _workspace(self) -> _Workspace:
        if not hasattr(self._threads, "workspace"):
            with self._lock:
                self._threads.workspace = self._new_workspace(8 * len(self.system.model.policies))
        workspace: _Workspace = self._threads.workspace
        return workspace

    def _new_workspace(self, room: int) -> _Workspace:
        """One thread's solver, which can log so many switches."""
        times = np.union1d(self.times, event_times(self.system, self.times[0], self.times[-1]))
        if self.system.model.delayed_rates:
            times = with_multiples(
                times, 1 / bins_per_day(self.spec.dt, self.system.model.timeline)
            )
        inputs = SolverInputs(
            system=self.system,
            spec=self.spec,
            times=times,
            dynamics=self.system.dynamics(self._stop, room),
            stream=new_stream(),
        )
        if self.solver.in_lanes and self._has_lanes:
            return _Workspace(self.solver.in_lanes.prepare(inputs), inputs, None)
        run, contexts = address_of(self.solver.run), [Packed(self.solver.prepare(inputs))]
        if self.system.model.delayed_rates:
            contexts.append(Packed(prepare_bins(inputs, run, contexts[0].address)))
            run = address_of(run_by_bins)
        runner = _Thread(
            address=run,
            context=contexts[-1].address,
            random=inputs.stream.state,
            stop=self._stop,
            events=events_within(self.system, times, self.solver.has_integer_counts),
            times=times,
            dynamics=inputs.dynamics,
            last_piece=int(self.system.rates.piece_at(times)[-1]),
            no_counts=np.zeros_like(inputs.dynamics.rates),
        )
        return _Workspace(partial(_run_block, runner), inputs, contexts)
