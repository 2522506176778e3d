"""What is kept of paths for decisions: their outcomes, and when their policies were on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.errors import InputError
from epi_cli.model.decisions.outcomes import PEAK_TIME
from epi_cli.model.structure import Model
from epi_cli.paths.outcomes.points import Points, points_of, with_switches
from epi_cli.paths.outcomes.reductions import Reduced, reduce
from epi_cli.paths.paths import Paths
from epi_cli.spec.dimensions import Dims, count_of, element_names
from epi_cli.spec.evaluate import Variables, evaluate
from epi_cli.spec.tree import names_in


class Flips(NamedTuple):
    """The times at which one policy came on and went off by turns. Each path's are in order."""

    paths: Integers
    times: Floats


class OutcomeValues(NamedTuple):
    dims: Dims
    by_stratum: Floats
    """(paths, strata)."""
    total: Floats | None
    """(paths,): for all strata together, if the outcome has such a value."""


@dataclass(frozen=True, kw_only=True)
class Measures:
    """The reductions and the policies' flips of some numbered paths, up to day `end`."""

    model: Model
    draws: Floats
    """(paths, estimated parameters)."""
    end: float
    reduced: list[Reduced]
    flips: dict[str, Flips]

    def followed_by(self, later: "Measures") -> "Measures":
        """These paths and their continuation, under its model."""
        parts = zip(self.reduced, later.reduced, self.model.reductions, strict=True)
        flips = {
            name: _joined_flips([each.flips[name] for each in (self, later) if name in each.flips])
            for name in self.flips | later.flips
        }
        reduced = [old.followed_by(new, reduction.function) for old, new, reduction in parts]
        return replace(later, reduced=reduced, flips=flips)

    @cached_property
    def outcomes(self) -> dict[str, OutcomeValues]:
        model, count = self.model, len(self.draws)
        variables = Variables(dict(zip(model.estimated_names, self.draws.T, strict=True)))
        for reduction, (values, times) in zip(model.reductions, self.reduced, strict=True):
            if reduction.function == PEAK_TIME:
                values = np.where(np.isinf(times), np.nan, model.timeline.clock(times))
            variables.update(
                zip(element_names(reduction.name, reduction.tree.dims), values.T, strict=True)
            )
        found = {}
        for outcome in model.outcomes:
            dims, values = outcome.tree.dims, evaluate(outcome.tree, variables)
            found[outcome.name] = OutcomeValues(
                dims,
                np.broadcast_to(values if dims else values[..., None], (count, count_of(dims))),
                np.broadcast_to(evaluate(outcome.total, variables), count)
                if outcome.total
                else None,
            )
        return found


def refuse_late_spans(model: Model, end: float) -> None:
    """Refuse an outcome that looks beyond day `end`, where the paths stop."""
    for reduction in model.reductions:
        if reduction.start > end or end < reduction.end < np.inf:
            raise InputError(
                f"this looks beyond {model.timeline.label(end)}, where the paths end.",
                "Shorten its span; or move `time.end`, or in a forecast `predict.horizon`.",
                key=reduction.key,
            )


def measures_of(paths: Paths, is_smooth: bool, past: Paths | None = None) -> Measures:
    """The measures of a block of paths, which go on from any `past`. `is_smooth` is true of an ODE's."""
    model = paths.model
    names = {
        *names_in(*(each.tree for each in model.reductions)),
        *(each.name for each in model.policies),
    }
    rows = points_of(paths, names, past)
    points = with_switches(rows, paths)
    were_on = dict(zip(past.model.states, past.states[:, -1].T, strict=True)) if past else {}
    # A policy that the continuation lacks goes off at once.
    policies = dict.fromkeys(
        each.name for each in (*model.policies, *(past.model.policies if past else ()))
    )
    return Measures(
        model=model,
        draws=np.broadcast_to(paths.draws, (len(paths), paths.draws.shape[1])),
        end=float(paths.times[-1]),
        reduced=[reduce(each, rows, points, len(paths), is_smooth) for each in model.reductions],
        flips={
            name: _flips(name, points, were_on.get(name, np.zeros(len(paths))), paths.first)
            for name in policies
        },
    )


def _flips(policy: str, points: Points, was_on: Floats, first: int) -> Flips:
    is_on = points.levels.get(policy, np.zeros((len(was_on), 1)))
    paths, places = np.nonzero(np.diff(is_on, prepend=was_on[:, None]))
    times = np.broadcast_to(points.times, (len(was_on), points.times.shape[1]))
    return Flips(first + paths, times[paths, places])


def _joined_flips(parts: Sequence[Flips]) -> Flips:
    paths, times = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(paths, kind="stable")
    return Flips(paths[order], times[order])


def joined_measures(blocks: Sequence[Measures]) -> Measures:
    """The measures of one simulator's blocks, which are in order, as one."""
    by_reduction = zip(*(block.reduced for block in blocks), strict=True)
    return replace(
        blocks[0],
        draws=np.concatenate([block.draws for block in blocks]),
        reduced=[Reduced(*map(np.concatenate, zip(*parts, strict=True))) for parts in by_reduction],
        flips={
            name: _joined_flips([block.flips[name] for block in blocks]) for name in blocks[0].flips
        },
    )
