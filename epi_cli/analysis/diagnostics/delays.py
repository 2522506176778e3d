"""How a model's delays sit within its span, and how much of each day's events the data have seen."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset
from epi_cli.errors import InputError
from epi_cli.model.delays import DelayedCount
from epi_cli.model.priors.estimated import draw_from_priors
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.rng.streams import Purpose, generator
from epi_cli.spec.dimensions import base_name
from epi_cli.spec.evaluate import Variables
from epi_cli.spec.tree import names_in, whole_array

DRAWS = 2000
FEWEST_TELLING = 5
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
        if count not in model.delayed_rates and np.mean(delays[count.name] >= span) > 0.5:
            observed = [name for name in model.observations if count in delayed_in(model, name)]
            timeline, median = model.timeline, float(np.nanmedian(delays[count.name]))
            raise InputError(
                f"{count.text} has a median delay of {timeline.length(median, '.3g')}, which "
                f"is longer than the {timeline.length(span)} that are modelled.",
                f"Move `time.start` earlier. Or check the delay: it is in {timeline.unit}s, gamma "
                f"takes a shape and "
                "a rate, and lognormal takes the mean and the sd of the log.",
                key=("observe", base_name(observed[0])) if observed else ("derived",),
            )


def delayed_in(model: Model, series: str) -> list[DelayedCount]:
    """The delayed counts that a series reads, in any of its strata."""
    mentioned = {*names_in(*map(whole_array, model.observations[series].arguments))}
    return [count for count in model.delayed if count.name in mentioned]


def without_early_rows(model: Model, dataset: Dataset, progress: Progress) -> Dataset:
    """The rows to fit, less those that hold delayed events from before the start.

    Nothing happens before `time.start`, unless that is endemic. So such rows can be fitted only if the
    outbreak began then.
    """
    if not model.delayed or model.endemic:
        return dataset
    draws = (
        draw_from_priors(model.estimated, DRAWS, generator(0, Purpose.PRIOR))
        if model.estimated
        else None
    )
    delays = sample_delays(model, None if draws is None else np.median(draws, axis=0)[None])
    observations, left_out = dict(dataset.observations), dict[str, tuple[int, float]]()
    for name in model.observations.keys() & observations.keys():
        rows, counts = observations[name], delayed_in(model, name)
        if not (counts and rows.is_present.any()) or name in model.share_series:
            continue
        longest = max((delays[each.name] for each in counts), key=np.nanmean)
        middles = (np.maximum(rows.starts, 0) + rows.ends) / 2
        shares = np.searchsorted(np.sort(longest), middles, "right") / len(longest)
        is_early = rows.is_present & (shares < 1 - MAX_EARLY_SHARE)
        if is_early.any() and _was_under_way(rows.low[rows.is_present], shares[rows.is_present]):
            lead = np.ceil(np.nanquantile(longest, 1 - MAX_EARLY_SHARE) - middles[is_early][0])
            if is_early.sum() > rows.is_present.sum() / 2:
                raise InputError(
                    f"most rows of {name} hold events that stem from before the start, when nothing "
                    "happens.",
                    f"Move `time.start` {model.timeline.length(lead)} earlier. If the outbreak "
                    f"began then, seed it "
                    "with `introductions`.",
                    key=("time", "start"),
                )
            reports = rows.reports and rows.reports.take(
                ~np.isin(rows.reports.ends, rows.ends[is_early])
            )
            observations[name] = replace(rows.without(is_early), reports=reports)
            left_out[base_name(name)] = max(
                left_out.get(base_name(name), (0, 0.0)), (is_early.sum(), lead)
            )
    for name, (count, lead) in sorted(left_out.items()):
        progress.note(
            "delay-at-start",
            f"The first {count} row(s) of {name} hold events that stem from before `time.start`, and are "
            f"not fitted. To fit them too, start {model.timeline.length(lead)} earlier.",
        )
    return replace(dataset, observations=observations)


def _was_under_way(values: Floats, shares: Floats) -> bool:
    """Whether the first values are too many for an outbreak that began at the start.

    Of a steady flow from then on, each row would hold its `shares`; and of a growing one, less still.
    """
    if shares[0] >= 0.5:  # Little is lacking even from the first row, so the rows cannot show it.
        return bool(values[0] >= FEWEST_TELLING)
    count = int(np.sum(shares < 0.5))
    first, following = slice(count), slice(count, count + max(count // 2, 1))
    expected = values[following].sum() * shares[first].sum() / max(shares[following].sum(), 1e-9)
    return bool(values[first].sum() > max(1.25 * expected + 2 * np.sqrt(expected), FEWEST_TELLING))


def share_seen(
    days: Floats, delays: Floats, starts: Floats, ends: Floats, shares: Floats
) -> Floats:
    """For events on each of `days`, the share that rows with these periods and completeness have seen."""
    arrivals = days[:, None] - 0.5 + delays[~np.isnan(delays)]
    rows = np.minimum(np.searchsorted(ends, arrivals), len(ends) - 1)
    is_inside = (arrivals > starts[rows]) & (arrivals <= ends[rows])
    return np.asarray(np.mean(is_inside * np.minimum(shares[rows], 1), axis=1))
