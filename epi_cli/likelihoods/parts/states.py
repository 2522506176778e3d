"""Data in which the whole state is seen, row after row."""

import numpy as np

from epi_cli.arrays import Floats, first_flagged
from epi_cli.data.dataset import Dataset
from epi_cli.errors import InputError, listing
from epi_cli.likelihoods.parts.observations import refuse_censored
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.timeline import snap

_SERIES = ("data", "series")
_ALTERNATIVE = "or use `fit.likelihood: trajectory`, which allows gaps and hidden compartments."


def whole_states(
    model: Model, dataset: Dataset, likelihood: str, progress: Progress
) -> tuple[Dataset, Floats]:
    """The series that are compartments, and the state in each row with any one left out filled in."""
    hidden = [name for name in model.compartments if name not in dataset.series]
    follows = model.is_closed and model.population is not None
    if len(hidden) > follows:
        but_one = " but one, which follows from N" if follows else ""
        raise InputError(
            f"the {likelihood} likelihood needs a series for every compartment{but_one}, and "
            f"there is none for {listing(hidden)}.",
            f"Name the series after the compartments, {_ALTERNATIVE}",
            key=_SERIES,
        )
    for name in dataset.series:
        if name not in model.compartments and name not in dataset.helpers:
            raise InputError(
                f"the series {name} is not a compartment, so it would not be fitted.",
                "Name it after one, or take it out.",
                key=(*_SERIES, name),
            )
    dataset = dataset.only(name for name in model.compartments if name in dataset.series)
    refuse_censored(dataset, f"the {likelihood} likelihood", model.timeline)
    seen = dataset.series
    total = sum(seen.values(), np.zeros(len(dataset.times)))
    columns = seen | dict.fromkeys(hidden, (model.population or 0) - total)
    for name, values in columns.items():
        if (row := first_flagged(~(values >= 0))) is not None:
            where = f"on {model.timeline.label(dataset.times[row])}, at {dataset.places[row]}"
            if np.isnan(values[row]):
                raise InputError(
                    f"{name} is missing {where}, and the {likelihood} likelihood needs a value in "
                    "every period.",
                    f"Fit a span without gaps (`time.start`, `fit.until`), {_ALTERNATIVE}",
                    key=(*_SERIES, name),
                )
            raise InputError(
                f"{name} is {values[row]:g} {where}.",
                "A compartment cannot be negative: check the series and `population`.",
                key=(*_SERIES, name),
            )
    states = np.column_stack([columns[name] for name in model.compartments])
    totals = states.sum(axis=1)
    expected = model.population or totals[0]
    if (
        row := first_flagged(model.is_closed & ~np.isclose(totals, expected, rtol=1e-9))
    ) is not None:
        raise InputError(
            f"the model keeps its total of {expected:.10g}, but the series add up to "
            f"{totals[row]:.10g} at {dataset.places[row]}.",
            f"Leave out one series, such as {model.compartments[0]}, so that it follows from N.",
            key=_SERIES,
        )
    return dataset, states


def even_step(
    model: Model, times: Floats, places: list[str], dt: float | None, likelihood: str
) -> float:
    """The days between rows, which must all be one step of the solver."""
    gaps = snap(np.diff(times)) if len(times) > 1 else times
    step = float(gaps.min())
    label = model.timeline.label
    if (row := first_flagged(~np.isclose(gaps, step, rtol=1e-6))) is not None:
        if gaps.max() < 1.5 * step:
            raise InputError(
                f"the {likelihood} likelihood takes equal steps, but the rows are {step:g} to "
                f"{gaps.max():g} days apart.",
                "Use `fit.likelihood: trajectory` or `particle`, which follow any periods.",
                key=("data",),
            )
        raise InputError(
            f"there is no row between {label(times[row])} and "
            f"{label(times[row + 1])}, at {places[row + 1]}, and the {likelihood} "
            "likelihood needs a value in every period.",
            f"Fit a span without gaps (`time.start`, `fit.until`), {_ALTERNATIVE}",
            key=("data",),
        )
    if step == 0:
        raise InputError(
            f"the {likelihood} likelihood needs a row after the start.", "Add one.", key=("data",)
        )
    if dt is not None and not np.isclose(dt, step, rtol=1e-6):
        raise InputError(
            f"the {likelihood} likelihood takes one step from each row to the next, and the rows "
            f"are {step:g} days apart.",
            f"Set it to {step:g}, or leave it out.",
            key=("solver", "dt"),
        )
    return step


def initial_by_draw(model: Model, draws: Floats) -> Floats:
    """The initial state (draws, compartments), from `draws` (draws, estimated parameters)."""
    variables = dict(zip(model.estimated_names, draws.T, strict=True))
    return np.column_stack(
        [np.broadcast_to(evaluate(tree, variables), len(draws)) for tree in model.initial]
    )


def paths_through(
    model: Model, times: Floats, states: Floats, draws: Floats
) -> tuple[Floats, Floats]:
    """The observed states as paths from the start, with the least counts that explain them."""
    stocks = np.broadcast_to(states, (len(draws), *states.shape))
    if times[0] > 0:
        times = np.append(0, times)
        stocks = np.hstack([initial_by_draw(model, draws)[:, None], stocks])
    counts = np.diff(stocks, axis=1, prepend=stocks[:, :1]) @ np.linalg.pinv(model.stoichiometry)
    return times, np.concatenate([stocks, counts], axis=2)
