"""How a model's delays sit within its span, and how much of each day's events the data have seen."""

from collections.abc import Iterator, Mapping

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset
from epi_cli.errors import InputError
from epi_cli.model.delays import DelayedCount
from epi_cli.model.priors.estimated import draw_from_priors
from epi_cli.model.structure import Model
from epi_cli.rng.streams import Purpose, generator
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.evaluate import Variables
from epi_cli.spec.tree import names_in, whole_array

DRAWS = 2000
MAX_EARLY_SHARE = 0.05
"""The share of a row's events that may, at a steady rate, stem from before the start."""


def sample_delays(model: Model, draws: Floats | None = None) -> dict[str, Floats]:
    """Days of delay for each delayed count, under posterior `draws` or else under the priors."""
    if not model.delayed:
        return {}
    rng = generator(0, Purpose.PRIOR)
    if draws is None:
        draws = (
            draw_from_priors(model.estimated, DRAWS, rng) if model.estimated else np.zeros((1, 0))
        )
    chosen = draws[np.arange(DRAWS) * len(draws) // DRAWS]
    variables = Variables(dict(zip(model.estimated_names, chosen.T, strict=True)))
    by_chain = {count.delays: count for count in model.delayed}
    days = {chain: count.draw_days(variables, DRAWS, rng) for chain, count in by_chain.items()}
    return {count.name: days[count.delays] for count in model.delayed}


def refuse_long_delays(model: Model, delays: Mapping[str, Floats], span: float) -> None:
    """Refuse a delay after which most events would arrive only when `span` days are over."""
    for count in model.delayed:
        if np.mean(delays[count.name] >= span) > 0.5:
            observed = [name for name in model.observations if count in delayed_in(model, name)]
            raise InputError(
                f"{count.text} has a median delay of {np.nanmedian(delays[count.name]):.3g} days, which "
                f"is longer than the {span:g} days that are modelled.",
                "Move `time.start` earlier. Or check the delay: it is in days, gamma takes a shape and "
                "a rate, and lognormal takes the mean and the sd of the log.",
                key=("observe", base_name(observed[0])) if observed else ("derived",),
            )


def delayed_in(model: Model, series: str) -> list[DelayedCount]:
    """The delayed counts that a series reads, in any of its strata."""
    mentioned = {*names_in(*map(whole_array, model.observations[series].arguments))}
    return [count for count in model.delayed if count.name in mentioned]


def early_rows(model: Model, delays: Mapping[str, Floats], dataset: Dataset) -> Iterator[str]:
    """A warning for each series whose first rows would hold events from before the start."""
    if not model.delayed:
        return
    for name, series in {
        base_name(stratum): stratum for stratum in reversed(list(model.observations))
    }.items():
        observed, counts = dataset.observations[series], delayed_in(model, series)
        if not (counts and observed.is_present.any()):
            continue
        reach = max(np.nanquantile(delays[each.name], 1 - MAX_EARLY_SHARE) for each in counts)
        middles = ((observed.starts + observed.ends) / 2)[observed.is_present]
        if count := int(np.sum(middles < reach)):
            yield (
                f"Nothing happens before `time.start`, so the delay makes {name} too low in its first "
                f"{count} row(s). Unless the outbreak began then, start {np.ceil(reach - middles[0]):g} "
                "days earlier, and keep the first row with `data.from`."
            )


def share_seen(
    days: Floats, delays: Floats, starts: Floats, ends: Floats, shares: Floats
) -> Floats:
    """For events on each of `days`, the share that rows with these periods and completeness have seen."""
    arrivals = days[:, None] - 0.5 + delays[~np.isnan(delays)]
    rows = np.minimum(np.searchsorted(ends, arrivals), len(ends) - 1)
    is_inside = (arrivals > starts[rows]) & (arrivals <= ends[rows])
    return np.asarray(np.mean(is_inside * np.minimum(shares[rows], 1), axis=1))
