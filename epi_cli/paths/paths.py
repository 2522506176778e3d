"""Paths: a model's state and its counts of events over time, for each of some draws."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.model.outputs import Output
from epi_cli.model.structure import Model, total_name
from epi_cli.parallel import map_in_order
from epi_cli.paths.blocks import rows_for
from epi_cli.paths.delays import Flows
from epi_cli.paths.runner import Switches, blocks_of, over_intervals, thin_out
from epi_cli.spec.evaluate import evaluate

Result = TypeVar("Result")


@dataclass(frozen=True, kw_only=True)
class Paths:
    """Some numbered paths of one model, at the same times."""

    model: Model
    draws: Floats
    """(paths, estimated parameters), or one row for all paths."""
    times: Floats
    values: Floats
    """(paths, times, columns): the states, then each transition's count since the time before."""
    flows: tuple[Flows, ...] = ()
    """What the delayed counts follow. Without any, `values` has those counts as its last columns."""
    first: int = 0
    """The number of the first path."""
    switches: Switches | None = None
    """Where policies switched between the times. Only a block that is fresh from a solver has them."""
    _by_periods: dict[bytes, dict[str, Floats]] = field(
        default_factory=dict, init=False, repr=False
    )

    def __len__(self) -> int:
        return len(self.values)

    @property
    def rows(self) -> slice:
        """Where these lie among all the paths."""
        return slice(self.first, self.first + len(self))

    @property
    def numbers(self) -> range:
        return range(self.first, self.first + len(self))

    @property
    def states(self) -> Floats:
        """(paths, times, states)."""
        return self.values[..., : len(self.model.states)]

    @property
    def compartments(self) -> Floats:
        """(paths, times, compartments): the states without the policies' cells."""
        return self.values[..., : len(self.model.compartments)]

    @property
    def counts(self) -> Floats:
        """(paths, times, transitions): the events since the time before."""
        size = len(self.model.states)
        return self.values[..., size : size + len(self.model.transitions)]

    @cached_property
    def _with_delayed(self) -> Floats:
        if not self.flows:
            return self.values
        delayed = sum(flows.delayed_counts(self.times) for flows in self.flows)
        return np.concatenate([self.values, np.asarray(delayed)], axis=2)

    def at(self, times: Floats) -> "Paths":
        """The paths at some of their times, with counts since the previous one that is kept."""
        values = thin_out(len(self.model.states), self._with_delayed, self.times, times)
        return replace(self, times=times, values=values, flows=())

    def thinned(self, times: Floats) -> "Paths":
        """As `at`, for paths that are to go on: they keep the flows that delayed counts follow."""
        values = thin_out(len(self.model.states), self.values, self.times, times)
        return replace(self, times=times, values=values, switches=None)

    def until(self, end: float) -> "Paths":
        """The paths up to one of their times."""
        kept = self.times <= end
        switches = self.switches and self.switches.where(self.switches.times <= end)
        return replace(self, times=self.times[kept], values=self.values[:, kept], switches=switches)

    def with_states_of(self, model: Model) -> "Paths":
        """The paths with the columns of a model that has other policies. A new one is off."""
        if model.states == self.model.states:
            return self
        counts = self.values[..., len(self.model.states) :]
        values = np.concatenate([states_for(model, self.model, self.states), counts], axis=2)
        return replace(self, model=model, values=values, switches=None)

    def variables(self) -> dict[str, Floats]:
        """What the model's trees are evaluated on, broadcastable to (paths, times)."""
        return self.model.variables(self.draws, self.times, self._with_delayed)

    def over(self, starts: Floats, ends: Floats) -> dict[str, Floats]:
        """What trees are evaluated on for rows that cover `starts` to `ends`, which are among the times.

        Running totals count from the paths' beginning, also where the rows leave gaps or overlap.
        """
        key, model = np.append(starts, ends).tobytes(), self.model
        if key not in self._by_periods:  # Most series and strata share their periods.
            values = over_intervals(len(model.states), self._with_delayed, self.times, starts, ends)
            totals = np.cumsum(self.counts, axis=1)[:, np.searchsorted(self.times, ends)]
            self._by_periods[key] = variables = model.variables(self.draws, ends, values)
            variables.update(
                zip(
                    map(total_name, model.transition_names), np.moveaxis(totals, -1, 0), strict=True
                )
            )
        return self._by_periods[key]

    def reported(self, outputs: Sequence[Output]) -> Floats:
        """(paths, times, outputs), for the model's `outputs_of`."""
        trees = [output.tree for output in outputs if output.tree]
        columns = self.values[..., : len(outputs) - len(trees)]
        if not trees:
            return columns
        variables, shape = self.variables(), self.values.shape[:2]
        varying = [np.broadcast_to(evaluate(tree, variables), shape) for tree in trees]
        return np.concatenate([columns, np.stack(varying, axis=-1)], axis=-1)

    def followed_by(self, future: "Paths") -> "Paths":
        """These paths and their continuation, under its model. Earlier events keep their own delays."""
        return replace(
            future,
            times=np.append(self.times, future.times[1:]),
            values=np.hstack([self.with_states_of(future.model).values, future.values[:, 1:]]),
            flows=self.flows + future.flows,
            switches=None,
        )

    def map(self, work: Callable[["Paths"], Result], jobs: int) -> Iterator[Result]:
        """`work` for each block of these paths, on threads, as `Simulator.map` does for new ones."""

        blocks = blocks_of(len(self), self.model, len(self.times))
        return map_in_order(lambda block: work(self.of_block(block)), blocks, jobs)

    def of_block(self, block: range) -> "Paths":
        return replace(
            self,
            draws=rows_for(block, self.draws),
            values=self.values[block.start : block.stop : block.step],
            flows=tuple(flows.of_block(block) for flows in self.flows),
            first=block.start,
            switches=None,
        )


def states_for(model: Model, source: Model, states: Floats) -> Floats:
    """`states` (..., states) of a source, for a model with its compartments and other policies."""
    columns = {name: column for column, name in enumerate(source.states)}
    padded = np.concatenate([states, np.zeros((*states.shape[:-1], 1))], axis=-1)
    return padded[..., [columns.get(name, -1) for name in model.states]]


def joined(blocks: Sequence[Paths], draws: Floats) -> Paths:
    """Blocks of one simulator's paths as one, whose `draws` these are."""
    if len(blocks) == 1:
        return blocks[0]
    flows = (
        replace(
            parts[0],
            draws=draws,
            values=np.concatenate([part.values for part in parts]),
            before=np.concatenate([part.before for part in parts]),
        )
        for parts in zip(*(block.flows for block in blocks), strict=True)
    )
    values = np.concatenate([block.values for block in blocks])
    return replace(blocks[0], draws=draws, values=values, flows=tuple(flows), switches=None)
