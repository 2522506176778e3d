"""Running a solver for many replicates or posterior draws, in blocks."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from epi_cli.arrays import Cube, Floats, Integers, IntMatrix, IntVector, Matrix
from epi_cli.compiler.native import address_of, kernel
from epi_cli.compiler.pointers import Packed, call
from epi_cli.errors import InputError
from epi_cli.parallel import map_in_order
from epi_cli.solvers.explain import explain
from epi_cli.solvers.faults import OK, STOPPED
from epi_cli.solvers.initial import initial_states
from epi_cli.solvers.jumps import ROW, SLOT, jump_table, jump_times, make_jump
from epi_cli.solvers.registry import SOLVERS
from epi_cli.solvers.solver import Setting, Solver
from epi_cli.solvers.streams import Purpose, new_stream, replicate_states
from epi_cli.solvers.system import System
from epi_cli.spec.schema import SolverSpec

Result = TypeVar("Result")

MAX_PATH_VALUES = 2_000_000
_VALUES_PER_BLOCK = 250_000


class _Runner(NamedTuple):
    address: int
    context: int
    state: IntVector
    stop: IntVector
    jumps: IntMatrix
    rounds: int


@kernel
def _run_block(runner: _Runner, values: Matrix, seeds: IntMatrix, paths: Cube) -> int:
    """Return the number of paths finished, leaving a failed path's status in its first cell."""
    events = runner.jumps
    for index in range(len(paths)):
        for word in range(len(runner.state)):
            runner.state[word] = seeds[index, word]
        own, path, first = values[min(index, len(values) - 1)], paths[index], 0
        for event in range(len(events) + 1):
            last = events[event, ROW] if event < len(events) else len(path) - 1
            status = STOPPED if runner.stop[0] else OK
            if status == OK and last > first:
                status = call(runner.address, runner.context, own, first, last, path[first:])
            if status != OK:
                path[0, 0] = status
                return index
            if event < len(events):
                count = max(own[events[event, SLOT]], 0.0)
                make_jump(events[event], np.rint(count) if runner.rounds else count, path[last])
            first = last
    return len(paths)


def over_intervals(size: int, paths: Floats, times: Floats, starts: Floats, ends: Floats) -> Floats:
    """Paths of `size` compartments at `ends`, with counts since `starts`. Both are among `times`."""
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


@dataclass
class Ensemble:
    """Numbered paths of one system. A path depends on its number and the seed, and nothing else."""

    system: System
    spec: SolverSpec
    times: Floats
    seed: int
    purpose: Purpose = Purpose.PATHS
    _threads: threading.local = field(default_factory=threading.local, init=False)
    _lock: threading.Lock = field(default_factory=threading.Lock, init=False)
    _stop: Integers = field(default_factory=lambda: np.zeros(1, np.int64), init=False)

    def __post_init__(self) -> None:
        if len(self.times) * self.system.path_width > MAX_PATH_VALUES:
            raise InputError(
                f"one path would have more than {MAX_PATH_VALUES:,} values.",
                "Lengthen `time.step`.",
                key=("time", "step"),
            )

    @property
    def solver(self) -> Solver:
        return SOLVERS[str(self.spec.method)]

    @property
    def longest_step(self) -> float:
        """`dt`, unless the output times cut every step shorter."""
        return min(self.spec.dt or np.inf, float(np.diff(self.times).max()))

    def blocks(self, count: int) -> list[range]:
        """Path numbers in blocks that are small enough to hold and many enough to share out."""
        held = _VALUES_PER_BLOCK // (len(self.times) * self.system.path_width)
        size = max(1, min(held, count // 32))
        return [range(first, min(first + size, count)) for first in range(0, count, size)]

    def map(self, work: Callable[[range], Result], count: int, jobs: int) -> Iterator[Result]:
        """`work` for each block, on threads. A failure or Ctrl-C stops the paths under way."""
        try:
            yield from map_in_order(work, self.blocks(count), jobs, lambda: self._stop.fill(1))
        finally:
            self._stop.fill(0)

    def run(self, block: range, draws: Floats, states: Floats | None = None) -> Floats:
        """The block's paths, as (path, time, column).

        `draws` has a row for each path, or one for all. So has `states`, to start from in place of
        the model's initial state.
        """
        runner, setting, _ = self._workspace()
        model, size = self.system.model, len(self.system.model.compartments)
        values = self.system.layout.values(draws)
        paths = np.zeros((len(block), len(setting.times), self.system.path_width))
        paths[:, 0, :size] = initial_states(
            model,
            values[:, self.system.initial_slots] if states is None else states,
            self.solver.counts_whole_people,
        )
        seeds = replicate_states(self.seed, self.purpose, block.start, len(block))
        done = _run_block(runner, values, seeds, paths)
        if done < len(block):
            raise explain(
                paths[done, 0, 0], setting.dynamics, model, draws[min(done, len(draws) - 1)]
            )
        return thin_out(size, paths, setting.times, self.times)

    def _workspace(self) -> tuple[_Runner, Setting, Packed]:
        if not hasattr(self._threads, "workspace"):
            with self._lock:
                times = np.union1d(
                    self.times, jump_times(self.system, self.times[0], self.times[-1])
                )
                dynamics = self.system.dynamics(self._stop)
                setting = Setting(self.system, self.spec, times, dynamics, new_stream())
                context = Packed(self.solver.prepare(setting))
            runner = _Runner(
                address_of(self.solver.run),
                context.address,
                setting.stream.state,
                self._stop,
                jump_table(self.system, times),
                int(self.solver.counts_whole_people),
            )
            self._threads.workspace = runner, setting, context
        workspace: tuple[_Runner, Setting, Packed] = self._threads.workspace
        return workspace
