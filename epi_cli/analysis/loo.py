"""Comparing fits by Pareto-smoothed leave-one-out cross-validation (Vehtari, Gelman and Gabry 2017)."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from epi_cli.arrays import Floats

MAX_PARETO_K = 0.7


def _left_out(pointwise: Floats) -> Floats:
    """(3, values): each one's score, Pareto shape and effective parameters.

    A term that is the same in every draw, as before a variant arrives, is its own score.
    """
    from arviz_stats.base import array_stats

    found, varies = np.zeros((3, pointwise.shape[2])), np.ptp(pointwise, axis=(0, 1)) > 1e-9
    found[0] = pointwise[0, 0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found[:, varies] = array_stats.loo(pointwise[..., varies], chain_axis=0, draw_axis=1)
    return found


def compare_by_loo(log_likelihoods: Mapping[str, Floats]) -> tuple[list[dict[str, Any]], str]:
    """From arrays by chain, draw and value: a row for each fit, best first, and the conclusion."""
    found = {name: _left_out(pointwise) for name, pointwise in log_likelihoods.items()}
    order = sorted(found, key=lambda name: -found[name][0].sum())
    rows = []
    for name in order:
        scores, shapes, parameters = found[name]
        gaps = scores - found[order[0]][0]
        rows.append(
            {
                "fit": name,
                "elpd": scores.sum(),
                "difference": gaps.sum(),
                "standard_error": np.sqrt(len(gaps) * gaps.var()),
                "effective_parameters": parameters.sum(),
                "unreliable_values": int(np.sum(shapes > MAX_PARETO_K)),
            }
        )
    gap, error = -rows[1]["difference"], rows[1]["standard_error"]
    text = (
        f"{order[0]} predicts better than {order[1]}, by {gap:.1f} with a standard error of "
        f"{error:.1f}."
    )
    if gap <= 2 * error:
        text = (
            f"The difference between {order[0]} and {order[1]} is noise: {gap:.1f}, with a "
            f"standard error of {error:.1f}."
        )
    if any(row["unreliable_values"] for row in rows):
        text += " Some values weigh too much on their fit for this to be reliable."
    return rows, text
