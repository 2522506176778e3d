"""The log likelihood of observed series, given the state at their times."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, IntMatrix, IntVector, Matrix
from epi_cli.compiler.formulas import Formulas, clear, compile_formulas, evaluate_formulas
from epi_cli.compiler.lane_bits import gather
from epi_cli.compiler.lanes import WIDTH, store
from epi_cli.compiler.layout import Layout
from epi_cli.compiler.lowering import lower
from epi_cli.compiler.native import address_of
from epi_cli.compiler.pointers import call
from epi_cli.data.dataset import Dataset
from epi_cli.jit import helper
from epi_cli.likelihoods.parts.distributions import (
    Distributions,
    compile_distributions,
    log_probability_between,
)
from epi_cli.likelihoods.parts.lane_densities import LANE_DENSITIES
from epi_cli.likelihoods.parts.wholes import WholeScoring, compile_wholes
from epi_cli.model.distribution import Distribution


class Observed(NamedTuple):
    """The data by row and series. A value lies from `low` to `high`, which are NaN if it is missing."""

    low: Matrix
    high: Matrix

    @classmethod
    def of(cls, dataset: Dataset, names: Iterable[str]) -> "Observed":
        aligned = [dataset.aligned[name] for name in names]
        return cls(
            np.column_stack([series.low for series in aligned]),
            np.column_stack([series.high for series in aligned]),
        )

    @property
    def is_censored(self) -> list[bool]:
        """For each series, whether any of its values is a range."""
        return list(np.any(self.low < self.high, axis=0))


# The rows of `_Queue.work`, which `lane_densities.py` describes.
_VALUE, _KNOWN, _TERM, _FIRST, _SECOND = range(5)


class _Queue(NamedTuple):
    """The observed values in the order of scoring: those that go one by one, and then the batches.

    A batch has the exact values of one untruncated family that can be scored in lanes. Its last set of
    lanes may spill into the next batch, which is computed later, or into the padding.
    """

    rows: IntVector
    series: IntVector
    cells: IntMatrix
    """(2, values + padding): where the first two arguments are in the flattened `arguments.out`."""
    batches: IntMatrix
    """(batches, 3): the address of its function, its first value, and one past its last."""
    work: Matrix
    """(5, values + padding)."""


class Scoring(NamedTuple):
    """The observed series and their distributions, ready for `score`."""

    arguments: Formulas
    """Every distribution's arguments, side by side, for each row."""
    distributions: Distributions
    low: Matrix
    high: Matrix
    """The ends of each observed value's range, by row and series."""
    queue: _Queue
    wholes: WholeScoring


def compile_scoring(
    by_series: Mapping[str, Distribution],
    observed: Observed,
    times: Floats,
    columns: list[str],
    layout: Layout,
) -> Scoring:
    """The scoring of `observed`, with a distribution for each of its series.

    `columns` names what the distributions depend on, apart from the time and the estimated parameters.
    Before each call of `score`, the caller puts those into `arguments.rows[:, 1:]`, in this order.
    """
    distributions = list(by_series.values())
    trees = [tree for distribution in distributions for tree in distribution.arguments]
    return Scoring(
        arguments=compile_formulas(lower(trees, ["t", *columns], layout), times),
        distributions=compile_distributions(distributions, observed.is_censored),
        low=observed.low,
        high=observed.high,
        queue=_queue(distributions, observed),
        wholes=compile_wholes(by_series, observed.low, for_particles=False),
    )


def _queue(distributions: Sequence[Distribution], observed: Observed) -> _Queue:
    is_alone = np.array([distribution.whole is None for distribution in distributions])
    series, rows = np.nonzero(~np.isnan(observed.low.T) & is_alone[:, None])
    names = np.array(
        [
            "" if distribution.is_truncated else distribution.family.name
            for distribution in distributions
        ]
    )
    values = observed.low[rows, series]
    is_exact = values == observed.high[rows, series]
    members = {name: is_exact & (names[series] == name) for name in LANE_DENSITIES}
    order = np.flatnonzero(~np.any(list(members.values()), axis=0)).tolist()
    known, batches = [math.nan] * len(order), []
    for name, density in LANE_DENSITIES.items():
        if batch := np.flatnonzero(members[name]).tolist():
            address = address_of(density.function, relaxed=True)
            batches.append((address, len(order), len(order) + len(batch)))
            order += batch
            known += map(density.known, values[batch])

    arities = np.array([len(distribution.arguments) for distribution in distributions])
    first_cells = rows * arities.sum() + (np.cumsum(arities) - arities)[series]
    cells = np.array([first_cells, first_cells + (arities[series] > 1)], np.int64)
    work = np.ones((5, len(order) + WIDTH))
    work[[_VALUE, _KNOWN, _TERM], : len(order)] = values[order], known, np.full(len(order), np.nan)
    return _Queue(
        rows=rows[order].astype(np.int64),
        series=series[order].astype(np.int64),
        cells=np.ascontiguousarray(np.pad(cells[:, order], ((0, 0), (0, WIDTH)))),
        batches=np.array(batches, np.int64).reshape(-1, 3),
        work=work,
    )


@helper
def _score_batches(queue: _Queue, arguments: Matrix) -> None:
    work = queue.work
    for batch in range(len(queue.batches)):
        start, end = queue.batches[batch, 1], queue.batches[batch, 2]
        for at in range(start, end, WIDTH):
            store(work[_FIRST], at, gather(arguments, queue.cells[0], at))
            store(work[_SECOND], at, gather(arguments, queue.cells[1], at))
        call(
            queue.batches[batch, 0],
            end - start,
            work[_VALUE, start:],
            work[_KNOWN, start:],
            work[_TERM, start:],
            work[_FIRST, start:],
            work[_SECOND, start:],
        )


@helper
def score(scoring: Scoring, values: Floats, pointwise: Matrix) -> float:
    """The sum of the observed values' log densities. Each term goes to `pointwise` (rows, series).

    The derivatives by the distributions' arguments are left in `scoring.arguments.out_bar`, from where
    `pull_back_formulas` takes them on.
    """
    arguments, distributions, low, high, queue, wholes = scoring
    evaluate_formulas(arguments, values)
    clear(arguments.out_bar)
    _score_batches(queue, arguments.out)
    slopes, total = arguments.out_bar.flat, 0.0
    for at in range(len(queue.rows)):
        row, series, cell = queue.rows[at], queue.series[at], queue.cells[0, at]
        term = queue.work[_TERM, at]
        if not math.isnan(term):
            # With one argument the two cells are the same, so the first is written last.
            slopes[queue.cells[1, at]] = queue.work[_SECOND, at]
            slopes[cell] = queue.work[_FIRST, at]
        else:
            row_arguments = arguments.out[row, cell - row * arguments.out.shape[1] :]
            term = log_probability_between(
                distributions, series, low[row, series], high[row, series], row_arguments
            )
            for index in range(distributions.arity[series]):
                slopes[cell + index] = distributions.gradient[index + 1]
        pointwise[row, series] = term if term < math.inf else -math.inf
        total += pointwise[row, series]
    if wholes.function:
        total += call(wholes.function, wholes.context, arguments.out, arguments.out_bar, pointwise)
    return total
