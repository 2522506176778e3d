"""The distribution of what has been reported so far, from that of the eventual value under `observe`.

Of a row's eventual value, the share

    mean * exp(loading * z - loading^2 / 2) * own error

has been reported. z is one more estimated parameter for the series, with a standard normal prior. The
row's own error has the mean 1, and its variance is added to the distribution's. All of this is written as
trees of constants by row, so no likelihood needs to know of it.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError, listing
from epi_cli.model.distribution import Distribution
from epi_cli.model.families import FAMILIES, NORMAL
from epi_cli.model.structure import EstimatedParameter, Model
from epi_cli.spec.broadcasting import elements, stacked
from epi_cli.spec.dimensions import Dims
from epi_cli.spec.parser import parse
from epi_cli.spec.tree import Call, Element, Name, Node, Number, Numbers, Piecewise, substitution

_REPORTED = {
    "poisson": "negbin(share * mean, 1 / (variance + 1e-10))",
    "negbin": "negbin(share * mean, size / (1 + variance * (1 + size)))",
    "robust_negbin": "robust_negbin(share * mean, size / (1 + variance * (1 + size)))",
    "normal": "normal(share * mean, share * sqrt(sd^2 + variance * (mean^2 + sd^2)))",
    "lognormal": "lognormal(meanlog + log(share / sqrt(1 + variance)), "
    "sqrt(sdlog^2 + log(1 + variance)))",
    "gamma": "gamma(shape / (1 + variance * (1 + shape)), rate / share / (1 + variance * (1 + shape)))",
}
"""By family, the distribution with the mean and the variance of the reported part."""


class Shares(NamedTuple):
    """The share that has been reported of each row of one stratum that may still change."""

    ends: Floats
    means: Floats
    loadings: Floats
    row_errors: Floats
    """(rows, draws). A draw's errors go together."""

    def at(self, ends: Floats, values: Floats, otherwise: float) -> Floats:
        """A value for each of these rows, laid out on other ends."""
        laid_out = np.full(len(ends), otherwise)
        laid_out[np.isin(ends, self.ends)] = values[np.isin(self.ends, ends)]
        return laid_out


def error_name(series: str) -> str:
    """The name of a series' z."""
    return f"{series}_completeness_error"


def reported_part(distribution: Distribution, share: Node, variance: Node) -> Distribution:
    """The distribution of a share of the value, whose own error has this variance."""
    family = distribution.family
    if family.name not in _REPORTED or distribution.is_truncated:
        raise InputError(
            f"late reports cannot be allowed for under a{' truncated' * distribution.is_truncated} "
            f"{family.name}.",
            f"Use {listing(_REPORTED)}; or take recent values as they stand, with `fit.nowcast: false`.",
        )
    names = dict(zip(family.arguments, distribution.arguments, strict=True))
    tree = substitution(names | {"share": share, "variance": variance})(
        parse(_REPORTED[family.name])
    )
    assert isinstance(tree, Call)
    return Distribution(FAMILIES[tree.function], tree.arguments)


def with_late_reports(
    model: Model, series: str, shares: Mapping[str, Shares], has_error: bool
) -> Model:
    """The model in which a series is seen as reported so far. `shares` has each of its strata."""
    dims, strata = model.strata.series.get(series, ()), list(shares.values())
    ends = np.unique(np.concatenate([stratum.ends for stratum in strata]))

    def by_row(values: list[Floats], otherwise: float) -> Node:
        table = np.column_stack(
            [
                stratum.at(ends, each, otherwise)
                for stratum, each in zip(strata, values, strict=True)
            ]
        )
        rows = [np.full(len(strata), otherwise), *table]
        levels = (Numbers(dims, row.copy()) if dims else Number(float(row[0])) for row in rows)
        return Piecewise(tuple(ends.tolist()), tuple(levels))

    parts = {
        "mean": by_row([stratum.means for stratum in strata], 1.0),
        "loading": by_row([stratum.loadings for stratum in strata], 0.0),
        "z": Name(error_name(series)) if has_error else Number(0.0),
    }
    share = substitution(parts)(parse("mean * exp(loading * (z - loading / 2))"))
    variance = by_row([stratum.row_errors.var(axis=1) for stratum in strata], 0.0)
    eventual = [model.observations[name] for name in shares]
    arrays = (
        _array_of(trees, dims) for trees in zip(*(each.arguments for each in eventual), strict=True)
    )
    whole = reported_part(replace(eventual[0], arguments=tuple(arrays)), share, variance)
    by_stratum = zip(*(elements(tree, dims) for tree in whole.arguments), strict=True)
    reported = {
        name: replace(whole, arguments=arguments)
        for name, arguments in zip(shares, by_stratum, strict=True)
    }
    name, prior = error_name(series), Distribution(NORMAL, (Number(0.0), Number(1.0)))
    if name in model.parameters or name in model.derived:
        raise InputError(f"the results need the name {name}.", "Rename yours.")
    estimated = (
        (*model.estimated, EstimatedParameter(name, name, prior)) if has_error else model.estimated
    )
    return replace(model, observations={**model.observations, **reported}, estimated=estimated)


def _array_of(members: tuple[Node, ...], dims: Dims) -> Node:
    """The tree of which these are the values in each stratum: the reverse of `elements`."""
    if all(member is members[0] for member in members):
        return members[0]
    arrays = {member.arguments[0] if isinstance(member, Element) else None for member in members}
    return (arrays.pop() if len(arrays) == 1 else None) or stacked(dims, members)
