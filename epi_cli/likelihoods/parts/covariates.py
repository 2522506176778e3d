"""Series that `observe` reads but does not score, such as the number tested.

Each becomes a constant for each row, so that no likelihood needs to know of them.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache

import numpy as np

from epi_cli.arrays import first_flagged
from epi_cli.data.dataset import Dataset, Observations
from epi_cli.errors import InputError
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.spec.broadcasting import written_out
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.tree import Element, Node, Number, Piecewise, names_in, substitution


def with_covariates(model: Model, observations: Mapping[str, Observations]) -> Model:
    """The model with each covariate's values in place of its name. A value holds until the next."""
    if not model.covariates:
        return model
    trees: dict[str, Node] = {}
    for name in model.covariates:
        if name not in observations:
            raise InputError(
                f"{name} is neither a parameter nor a series of the data.",
                "Define it.",
                key=("observe",),
            )
        present = observations[name].take(observations[name].is_present)
        values = tuple(map(Number, present.values.tolist()))
        trees[name] = Piecewise(tuple(present.ends[1:].tolist()), values)
    put_in = substitution(trees)
    distributions = {
        name: replace(distribution, arguments=tuple(map(put_in, distribution.arguments)))
        for name, distribution in model.observations.items()
    }
    return replace(model, observations=distributions)


def covariates_by_series(model: Model) -> dict[str, list[str]]:
    """The covariates that each series reads. A stratum need not read those of the others."""
    if not model.covariates:
        return {}
    in_strata = cache(lambda array: written_out(array, array.dims))

    def stratum_tree(tree: Node) -> Node:
        return in_strata(tree.arguments[0])[tree.position] if isinstance(tree, Element) else tree

    return {
        name: [
            n for n in names_in(*map(stratum_tree, distribution.arguments)) if n in model.covariates
        ]
        for name, distribution in model.observations.items()
    }


def rows_with_covariates(model: Model, dataset: Dataset, progress: Progress) -> Dataset:
    """The dataset less the values whose distribution reads a covariate that their row lacks."""
    observations = dict(dataset.observations)
    for name, covariates in covariates_by_series(model).items():
        for covariate in covariates:
            if name in observations:
                series, given = observations[name], observations[covariate]
                _refuse_mismatch(name, series, covariate, given, model)
                lacks = series.is_present & ~np.isin(series.ends, given.ends[given.is_present])
                if lacks.any():
                    progress.warn(
                        "covariate-missing",
                        f"{name} is not fitted in {lacks.sum()} rows that have no {covariate}. The "
                        f"first is at {series.places[lacks.argmax()]}.",
                    )
                observations[name] = series.without(lacks)
    return replace(dataset, observations=observations)


def _refuse_mismatch(
    name: str, series: Observations, covariate: str, given: Observations, model: Model
) -> None:
    key, span = ("observe", base_name(name)), model.timeline.span
    if given.is_censored.any() or not given.is_present.any():
        place = (
            f", at {given.places[given.is_censored.argmax()]}" if given.is_censored.any() else ""
        )
        raise InputError(
            f"{covariate} has no exact value to use{place}.",
            "Give it one; a row that has none can be left empty, and is then not fitted.",
            key=key,
        )
    _, rows, others = np.intersect1d(series.ends, given.ends, return_indices=True)
    starts, other_starts = series.starts[rows], given.starts[others]
    is_shorter = series.is_present[rows] & np.isfinite(starts) & (other_starts > starts)
    if (row := first_flagged(is_shorter & given.is_present[others])) is not None:
        end = series.ends[rows[row]]
        raise InputError(
            f"{name} is for {span(starts[row], end)}, but {covariate} is for "
            f"{span(other_starts[row], end)}.",
            f"Give {covariate} for the same periods. If it is no count, and its value on the last day "
            f"will do, set `data.interval: {{{covariate}: {end - starts[row]:g}}}` for its table.",
            key=key,
        )
