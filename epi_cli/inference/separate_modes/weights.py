"""What a tempered fit adds to its results: each mode with its weight, and the marginal likelihood."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epi_cli.analysis.mixing import mixing_of
from epi_cli.analysis.summary import summarise
from epi_cli.findings import Severity
from epi_cli.inference.estimate_record import Estimate
from epi_cli.lazy import pd
from epi_cli.model.structure import Model
from epi_cli.samplers.sampler import ChainState
from epi_cli.samplers.tempering.ladder import log_normaliser, refusals
from epi_cli.store.tables import with_labels

MAX_REFUSED = 0.95
"""A pair of rungs that refuses more of its swaps than this cuts the ladder in two."""


def with_modes(estimate: Estimate, model: Model, states: Sequence[ChainState]) -> Estimate:
    """The estimate with `modes.csv`. Its draws' modes are numbered from 1, by falling weight."""
    labels = estimate.draws.statistics["mode"].astype(np.int64)
    by_weight = np.argsort(-np.bincount(labels.ravel()), kind="stable")
    labels = np.argsort(by_weight)[labels] + 1
    tables, modes = [], []
    for mode in range(1, labels.max() + 1):
        is_in = labels == mode
        weight = float(is_in.mean())
        error = (
            np.sqrt(weight * (1 - weight) / mixing_of(is_in * 1.0).ess_bulk) if weight < 1 else 0.0
        )
        modes.append({"weight": weight, "error": float(error)})
        draws = dict(zip(model.estimated_names, estimate.values[is_in].T[:, None], strict=True))
        summary = summarise(draws)[["median", "q05", "q95"]].reset_index()
        tables.append(
            pd.DataFrame({"mode": mode, "weight": weight, "weight_error": error, **summary})
        )
    value, error = log_normaliser(states)
    if max(refusals(state.arrays).max() for state in states) > MAX_REFUSED:
        estimate.verdict.add(
            Severity.FAILURE,
            "ladder-broken",
            "Two rungs of the ladder hardly ever swap, so the modes' weights and the marginal likelihood "
            "may be wrong. Raise `fit.warmup`, or tighten the priors.",
        )
    return replace(
        estimate,
        draws=estimate.draws._replace(
            statistics=estimate.draws.statistics | {"mode": labels.astype(np.float64)}
        ),
        facts={
            "modes": modes,
            "log_marginal_likelihood": value,
            "log_marginal_likelihood_error": error,
        },
        tables={"modes.csv": with_labels(pd.concat(tables), "parameter", model.strata)},
    )
