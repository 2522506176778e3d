"""Uses of a policy's name that would give a wrong number."""

from collections.abc import Iterator, Mapping

import numpy as np

from epi_cli.data.dataset import Dataset
from epi_cli.errors import InputError, Key
from epi_cli.model.structure import Model
from epi_cli.spec.dimensions import Dims, base_name, dimension_names
from epi_cli.spec.tree import Call, Gather, Node, is_number, names_in, whole_array


def _policies_in(model: Model, *trees: Node) -> list[str]:
    read = dict.fromkeys(map(base_name, names_in(*map(whole_array, trees))))
    return [name for name in read if name in model.spec.policies]


def refuse_weighted_counts(model: Model, fitted: Dataset | None = None) -> None:
    """Refuse a policy beside the count of more than a day, in a fitted series or else a derived value.

    A row has the policy's value at its end, but the policy mostly switches within the period.
    """
    if not model.policies:
        return
    rows: dict[Key, tuple[Node, ...]] = {}
    if fitted is None and model.timeline.step > 1:
        rows = {("derived", base_name(name)): (tree,) for name, tree in model.derived.items()}
    for name, series in fitted.observations.items() if fitted else ():
        days = (series.ends - np.maximum(series.starts, 0))[1:]
        if name in model.observations and np.any(days > 1):
            rows["observe", base_name(name)] = model.observations[name].arguments
    for key, trees in rows.items():
        if any(map(model.reads_counts, trees)) and (policies := _policies_in(model, *trees)):
            raise InputError(
                f"this takes {policies[0]} at the end of a period for the count of all its days.",
                f"Split the transition into one at its rate * {policies[0]} and one at its rate * "
                f"(1 - {policies[0]}), and use their counts. In an outcome, write the product "
                "inside total(...).",
                key=key,
            )


def refuse_unlike_charges(models: Mapping[str, Model]) -> None:
    """Refuse an outcome that counts a policy once in one scenario, and for each stratum in another."""
    first_seen: dict[tuple[str, str, int], tuple[str, Dims]] = {}
    for scenario, model in models.items():
        for outcome in model.outcomes if model.policies and model.strata else ():
            terms = [term for each in outcome.reductions for term in _terms(each.tree)]
            for index, term in enumerate(terms):
                for policy in _policies_in(model, term):
                    key = outcome.name, policy, index
                    other, dims = first_seen.setdefault(key, (scenario, term.dims))
                    if dims != term.dims:
                        raise InputError(
                            f"this counts {policy} by {dimension_names(dims)} in {other}, but by "
                            f"{dimension_names(term.dims)} in {scenario}, so their totals are in "
                            "other units.",
                            f"Weight it by the people whom it covers, as in {policy} * N / sum(N); "
                            "or by a cost that is given for each stratum.",
                            key=("outcomes", outcome.name),
                        )


def _is_one_number(tree: Node) -> bool:
    return is_number(tree) and not tree.dims


def _terms(tree: Node) -> Iterator[Node]:
    """The parts of a tree that are added up, each as it is before any sum over strata."""
    if isinstance(tree, Gather) or (isinstance(tree, Call) and tree.function in ("+", "-")):
        for argument in tree.arguments:
            yield from _terms(argument)
    elif (
        isinstance(tree, Call) and tree.function == "*" and any(map(_is_one_number, tree.arguments))
    ):
        yield from _terms(min(tree.arguments, key=_is_one_number))
    else:
        yield tree
