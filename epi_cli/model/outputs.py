"""What a model reports: each output's kind, its labels, and whether its strata add up to a total."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.model.distribution import Distribution
from epi_cli.model.structure import Model
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.tree import Call, Name, Node, Numbers, names_in, walk, whole_array

RT, GROWTH_RATE = "Rt", "growth_rate"
"""A config that gives a changing value these names gets `rt.csv` from a fit."""


class Kind(Enum):
    COUNT = "events over a period"
    RATE = "events over a period, for each of so many people"
    LEVEL = "a value at one time, such as a prevalence"
    SHARE = "a share"
    RT = "a reproduction number"


@dataclass(frozen=True)
class Output:
    """One column of a model's trajectories, or one observed series, in one stratum."""

    name: str
    """With its labels, as in `I[60+]`."""
    kind: Kind
    has_total: bool
    """Whether it adds up over strata."""
    tree: Node | None = None
    """How it follows from a path, unless it is one of the path's own columns."""

    @property
    def adds_over_time(self) -> bool:
        """Whether a week's value is the sum of its days'."""
        return self.kind in (Kind.COUNT, Kind.RATE)


def outputs_of(model: Model) -> list[Output]:
    """The states, the transitions' counts, and the parameters and derived values that vary."""
    outputs = [Output(name, Kind.LEVEL, True) for name in model.compartments]
    outputs += [Output(name, Kind.LEVEL, False) for name in model.states[len(outputs) :]]
    outputs += [Output(name, Kind.COUNT, True) for name in model.transition_names]
    written = model.spec.model
    for name, tree in model.varying.items():
        parts = model.copies.of(base_name(name))
        if parts[0] in written.transitions:
            outputs.append(Output(name, Kind.COUNT, True, tree))
        else:
            kind = Kind.RT if base_name(name) == RT else Kind.LEVEL
            outputs.append(Output(name, kind, parts[0] in written.compartments, tree))
    return outputs


def _denominators(model: Model, distribution: Distribution) -> Iterator[Node]:
    """What a distribution's first argument divides its counts by."""
    for node in walk(whole_array(distribution.arguments[0])):
        if (
            isinstance(node, Call)
            and node.function == "/"
            and model.reads_counts(node.arguments[0])
        ):
            yield node.arguments[1]


def series_output(
    model: Model, name: str, distribution: Distribution | None, values: Floats
) -> Output:
    """An observed series, from its distribution and its `values`. Without one it is a path's column."""
    if distribution is None:
        return Output(name, Kind.COUNT if name in model.transition_names else Kind.LEVEL, True)
    if distribution.whole:
        return Output(name, Kind.SHARE, False)
    family, is_counted = distribution.family, any(map(model.reads_counts, distribution.arguments))
    if family.is_discrete:
        # The positives among each row's own number of tests are events too.
        trials = distribution.arguments[0] if family.arguments[0] == "n" else None
        is_of_tests = trials is not None and bool(model.covariates) and not names_in(trials)
        return Output(name, Kind.COUNT if is_counted or is_of_tests else Kind.LEVEL, True)
    present = values[np.isfinite(values)]
    are_fractions = np.any(present % 1) and np.all(np.abs(present) <= 1)
    denominators = list(_denominators(model, distribution))
    if family.support[1] == 1 or are_fractions or any(map(model.reads_counts, denominators)):
        return Output(name, Kind.SHARE, False)
    if not is_counted:
        return Output(name, Kind.LEVEL, False)
    is_per_head = any(
        isinstance(node, Numbers) or (isinstance(node, Name) and node.name in model.compartments)
        for tree in denominators
        if tree.dims
        for node in walk(tree)
    )
    return Output(name, Kind.RATE if is_per_head else Kind.COUNT, not is_per_head)
