"""What a fit says of a model's variants: each one's advantage over the first, at the last row.

The growth rate of a variant is the net flow into its infected compartments, over the number in them. Its
reproduction numbers come from the next-generation matrix: R0 at the start, and the current one at the
last row. Its transmissibility is the current one as it would be if nobody were immune.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from epi_cli.analysis.path_summary import PathSummary
from epi_cli.analysis.theory.facts import Theory
from epi_cli.analysis.theory.work_limit import WorkLimitError
from epi_cli.analysis.variants.estimates import interval_of, takeover_estimates, takeover_interval
from epi_cli.analysis.variants.takeover import Variant
from epi_cli.arrays import Floats, Integers
from epi_cli.errors import listing
from epi_cli.model.structure import Model
from epi_cli.paths.paths import Paths
from epi_cli.spec.evaluate import evaluate

MOST_LINEARISED, FEWEST_LINEARISED, COMPARTMENTS_LINEARISED = 1000, 100, 20_000
"""How many draws get reproduction numbers: as many as have so many compartments in all."""
NO_ESCAPE = 0.01
TANGLED = -0.7
"""Beyond this correlation of their logs, the data tell much less of two factors than of their product."""


def growth_rates(paths: Paths, variants: list[Variant]) -> Floats:
    """(paths, variants), for paths at one time. It is NaN for a variant that nobody has."""
    model, variables = paths.model, paths.variables()
    found = np.zeros((len(paths), len(variants)))
    for column, variant in enumerate(variants):
        people = set(variant.people)
        for transition in model.transitions:
            if sign := (transition.target in people) - (transition.source in people):
                found[:, column] += (
                    sign
                    * np.broadcast_to(evaluate(transition.rate, variables), (len(paths), 1))[:, 0]
                )
        infected = paths.values[:, 0, variant.people].sum(axis=1)
        found[:, column] /= np.where(infected > 0, infected, np.nan)
    return found * model.timeline.days_in_unit(float(paths.times[0]))


def _naive_compartments(model: Model) -> Integers:
    """For each compartment, the first of its stratum; or itself if nothing joins them, as a vector's."""
    from scipy.sparse import coo_array, csgraph

    size = len(model.compartments)
    pairs = [
        (each.source, each.target)
        for each in model.transitions
        if None not in (each.source, each.target)
    ]
    edges = coo_array(
        (np.ones(len(pairs)), np.array(pairs, np.int64).reshape(-1, 2).T), shape=(size, size)
    )
    parts, firsts = csgraph.connected_components(edges, directed=False)[1], model.firsts[:size]
    return np.where(parts == parts[firsts], firsts, np.arange(size))


def _reproduction_numbers(theory: Theory, paths: Paths, variants: list[Variant]) -> Floats:
    """(4, some paths, variants): R0, its growth rate, and R now with and without immunity."""
    affordable = COMPARTMENTS_LINEARISED // len(paths.model.compartments)
    count = min(len(paths), MOST_LINEARISED, max(affordable, FEWEST_LINEARISED))
    found = np.full((4, count, len(variants)), np.nan)
    targets = _naive_compartments(paths.model)
    with suppress(WorkLimitError):
        for path in range(count):
            draw, state = paths.draws[path % len(paths.draws)], paths.compartments[path, 0].copy()
            start, now = theory.at(draw), theory.at(draw, paths.times[0] - 1e-7)
            state[theory.roles.infected] = 0.0
            naive = np.bincount(targets, state, len(state)).astype(np.float64)
            for column, variant in enumerate(variants):
                first = start.invasion_of(start.disease_free, variant.infected)
                current = [
                    now.invasion_of(each, variant.infected).reproduction_number
                    for each in (state, naive)
                ]
                found[:, path, column] = (
                    first.reproduction_number,
                    first.growth_rate * start.linear.unit_days,
                    *current,
                )
    return found


def fitted_variants(
    variants: list[Variant], theory: Theory, summary: PathSummary, at_last_row: Paths
) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """Each variant's estimates; and what the data cannot say about why one is ahead."""
    growth = growth_rates(at_last_row, variants)
    basic, first_growth, current, naive = _reproduction_numbers(theory, at_last_row, variants)
    with np.errstate(all="ignore"):
        ratios, naive_ratios = current / current[:, :1], naive / naive[:, :1]
    found = {}
    for column, variant in enumerate(variants):
        by_path = {
            label.removeprefix(f"{variant.name}."): values.to_numpy()
            for label, values in summary.outcomes.items()
            if isinstance(label, str) and label.startswith(f"{variant.name}.")
        }
        leads = by_path["leads_at_start"]
        found[variant.name] = {
            "growth_advantage": interval_of(
                growth[:, column] - growth[:, 0] if column else np.zeros(1)
            ),
            "R_ratio": interval_of(ratios[:, column]),
            **takeover_estimates(by_path["takeover_day"], leads),
            "incidence_takeover_day": takeover_interval(by_path["incidence_takeover_day"], leads),
            "R0": interval_of(basic[:, column]),
            "growth_rate": interval_of(first_growth[:, column]),
            "introduced": summary.timeline.clock(variant.arrival),
            "chance_of_dying_out": float(by_path["died_out"].mean()),
            **{label: interval_of(by_path[label]) for label in ("peak", "peak_day", "final_size")},
        }
    return found, _remarks_on_escape(variants, naive_ratios, ratios)


def _remarks_on_escape(variants: list[Variant], naive_ratios: Floats, ratios: Floats) -> list[str]:
    """The ratio of current reproduction numbers is that of transmissibility, times a gain by escape."""
    without_escape, remarks = [], []
    for column, variant in list(enumerate(variants))[1:]:
        with np.errstate(all="ignore"):
            factors = np.log([naive_ratios[:, column], ratios[:, column] / naive_ratios[:, column]])
        if not np.isfinite(factors).all():
            continue
        if np.abs(factors[1]).max() < NO_ESCAPE:
            without_escape.append(variant.name)
        elif factors.std(axis=1).min() > 1e-9 and np.corrcoef(factors)[0, 1] < TANGLED:
            spans = [
                "{q05:.2f} to {q95:.2f}".format(**interval_of(np.exp(factor))) for factor in factors
            ]
            remarks.append(
                f"The data cannot tell whether {variant.name} is more transmissible or escapes immunity. "
                f"Its ratio of reproduction numbers is a factor of {spans[0]} from the one, times "
                f"{spans[1]} from the other, and the priors decide between them."
            )
    if without_escape:
        remarks.append(
            f"The model gives {listing(without_escape)} no immune escape, so it reads any advantage as "
            "transmissibility. Shares and cases alone can seldom tell the two apart, and they lead to "
            "waves of different sizes."
        )
    return remarks
