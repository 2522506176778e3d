"""Counters: the transitions' counts over each series' own periods.

Series whose periods agree share a counter. Daily cases and weekly deaths need two, each of which
starts from 0 when one of its periods begins.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from epi_cli.arrays import Floats, Mask
from epi_cli.data.dataset import Dataset, Observations
from epi_cli.data.periods.reporting_intervals import reporting_interval_of
from epi_cli.likelihoods.parts.observations import uses_counts
from epi_cli.model.distribution import Distribution
from epi_cli.model.structure import Model
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.tree import Name, Node, substitution


def counter_name(transition: str, counter: int) -> str:
    """The name, in a likelihood's trees, of a transition's count on one counter."""
    name = base_name(transition)
    return f"{name}@{counter}{transition.removeprefix(name)}"


@dataclass(frozen=True)
class Counters:
    starts: list[Floats]
    """For each counter, when the period of each row of the dataset begins. There is at least one."""
    is_used: list[Mask]
    """For each counter, the rows in which a series reads it. The others' periods are empty."""
    distributions: dict[str, Distribution]
    """The distributions under `observe`, in order, with each count named for its counter."""

    @property
    def arguments(self) -> list[Node]:
        """The arguments of all the distributions, in order."""
        return [
            tree for distribution in self.distributions.values() for tree in distribution.arguments
        ]

    @property
    def all_starts(self) -> Floats:
        return np.unique(self.starts)

    def names(self, model: Model) -> list[str]:
        """The name of each transition's count, counter by counter."""
        counters = range(len(self.starts))
        return [counter_name(name, index) for index in counters for name in model.transition_names]


def period_starts(model: Model, distribution: Distribution | None, series: Observations) -> Floats:
    """When each row's counts begin; or its end, if it has no value or its distribution no count."""
    is_counted = distribution is not None and uses_counts(model, distribution)
    return np.where(series.is_present & is_counted, series.starts, series.ends)


def counters_of(model: Model, dataset: Dataset) -> Counters:
    """The counters that the distributions under `observe` need, for the series as they are fitted."""
    by_counter: list[Floats] = []
    renames: list[Callable[[Node], Node]] = []
    distributions = {}
    for name, distribution in model.observations.items():
        starts = period_starts(model, distribution, dataset.aligned[name])
        shared = (
            index for index, other in enumerate(by_counter) if _agree(starts, other, dataset.times)
        )
        counter = next(shared, len(by_counter))
        if counter == len(by_counter):
            by_counter.append(starts)
            names = {count: Name(counter_name(count, counter)) for count in model.count_names}
            renames.append(substitution(names))
        by_counter[counter] = np.minimum(by_counter[counter], starts)
        arguments = tuple(map(renames[counter], distribution.arguments))
        distributions[name] = replace(distribution, arguments=arguments)
    return Counters(by_counter, [starts < dataset.times for starts in by_counter], distributions)


def _agree(starts: Floats, others: Floats, ends: Floats) -> bool:
    """Whether two sets of periods can share a counter: where they meet, they are the same."""
    is_used, is_other_used = starts < ends, others < ends
    if np.array_equal(starts, others) or not (is_used.any() and is_other_used.any()):
        return True
    if np.any(is_used & is_other_used & (starts != others)):
        return False
    either = is_used | is_other_used
    return bool(np.all(np.minimum(starts, others)[either][1:] >= ends[either][:-1]))


def open_period_starts(model: Model, dataset: Dataset) -> Floats:
    """The starts of the periods that are under way at the last row, which a forecast completes."""
    last, found = float(dataset.times[-1]), []
    for series in dataset.observations.values():
        interval = reporting_interval_of(series, model.timeline)
        reach = interval.anchor - interval.starts(np.array([interval.anchor]))[0]
        found.append(interval.starts(interval.ends_covering(last, last + reach)))
    starts = np.maximum(np.concatenate(found), 0)
    return starts[starts < last]
