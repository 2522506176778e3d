"""From paths to the series that would be observed of them."""

from collections.abc import Mapping

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset
from epi_cli.likelihoods.parts.counters import period_starts
from epi_cli.model.distribution import Distribution
from epi_cli.model.structure import Model
from epi_cli.paths.paths import Paths

Distributions = Mapping[str, Distribution | None]
"""By series. None stands for a series that is itself a compartment or a transition's count."""

Periods = Mapping[str, tuple[Floats, Floats]]
"""By series, when each of its rows starts and when it ends."""


def periods_in(dataset: Dataset, model: Model, distributions: Distributions) -> Periods:
    """The periods of a dataset's rows."""
    return {
        name: (period_starts(model, distribution, dataset.aligned[name]), dataset.times)
        for name, distribution in distributions.items()
    }


def times_for(periods: Periods) -> Floats:
    """The times at which a path must be known for these rows to be read off it."""
    return np.unique(
        np.concatenate([[0.0], *(times for pair in periods.values() for times in pair)])
    )


def observe(
    paths: Paths, distributions: Distributions, periods: Periods, rng: np.random.Generator | None
) -> dict[str, Floats]:
    """Each series (paths, rows), with its noise. Without `rng`, its median."""
    series = {}
    for name, distribution in distributions.items():
        starts, ends = periods[name]
        variables = paths.over(starts, ends)
        if distribution is None:
            series[name] = variables[name]
        elif rng is None:
            series[name] = distribution.quantile(0.5, variables)
        else:
            series[name] = distribution.draw(variables, (len(paths), len(ends)), rng)
    return series
