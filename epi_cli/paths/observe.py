"""From paths to the series that would be observed of them."""

from collections.abc import Mapping

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset
from epi_cli.likelihoods.parts.counters import period_starts
from epi_cli.model.distribution import Distribution
from epi_cli.model.structure import Model
from epi_cli.paths.paths import Paths
from epi_cli.paths.shares import observe_whole
from epi_cli.spec.dimensions import by_base_name

Distributions = Mapping[str, Distribution | None]
"""By series. None stands for a series that is itself a compartment or a transition's count."""

Periods = Mapping[str, tuple[Floats, Floats]]
"""By series, when each of its rows starts and when it ends."""


def periods_in(dataset: Dataset, model: Model, distributions: Distributions) -> Periods:
    """The periods of a dataset's rows."""
    starts = {
        name: period_starts(model, each, dataset.aligned[name])
        for name, each in distributions.items()
    }
    # Shares are of interest also in the rows that only other strata have.
    for members in by_base_name(name for name in starts if name in model.share_series).values():
        earliest = np.min([starts[name] for name in members], axis=0)
        starts |= {
            name: np.where(starts[name] < dataset.times, starts[name], earliest) for name in members
        }
    return {name: (of_series, dataset.times) for name, of_series in starts.items()}


def times_for(periods: Periods) -> Floats:
    """The times at which a path must be known for these rows to be read off it."""
    return np.unique(
        np.concatenate([[0.0], *(times for pair in periods.values() for times in pair)])
    )


def observe(
    paths: Paths,
    distributions: Distributions,
    periods: Periods,
    rng: np.random.Generator | None,
    data: Mapping[str, Floats] | None = None,
) -> dict[str, Floats]:
    """Each series (paths, rows), with its noise. Without `rng`, its median.

    The members of a whole come as shares; or as counts, if `data` has those that give its totals.
    """
    series = {}
    for name, distribution in distributions.items():
        if name in series:
            continue
        starts, ends = periods[name]
        variables = paths.over(starts, ends)
        if distribution is None:
            series[name] = variables[name]
        elif whole := distribution.whole:
            members = [each for member in whole.members if (each := distributions[member])]
            counts = (
                None
                if data is None
                else np.column_stack([data[member] for member in whole.members])
            )
            found = observe_whole(members, variables, (len(paths), len(ends)), rng, counts)
            series |= zip(whole.members, np.moveaxis(found, -1, 0), strict=True)
        elif rng is None:
            series[name] = distribution.quantile(0.5, variables)
        else:
            series[name] = distribution.draw(variables, (len(paths), len(ends)), rng)
    return {name: series[name] for name in distributions}
