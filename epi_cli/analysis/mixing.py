"""R-hat and effective sample sizes, as in Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).

ArviZ has these too, and the tests compare with it. Importing it would add 1.3 s to every fit.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import Floats


class Mixing(NamedTuple):
    ess_bulk: float = math.nan
    ess_tail: float = math.nan
    """The lesser of the effective sample sizes of the 5% and 95% quantiles."""
    r_hat: float = math.nan


def mixing_of(draws: Floats) -> Mixing:
    """The ESS and R-hat of one quantity's draws (chains, draws). Each chain's halves are compared too."""
    if draws.shape[1] < 4 or not np.isfinite(draws).all() or np.ptp(draws) == 0:
        return Mixing()
    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    scores, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves)))
    return Mixing(
        ess_bulk=_effective_size(scores),
        ess_tail=min(
            _effective_size(1.0 * (halves <= limit)) for limit in np.quantile(draws, [0.05, 0.95])
        ),
        r_hat=float(np.fmax(_r_hat(scores), _r_hat(folded))),
    )


def _normal_scores(draws: Floats) -> Floats:
    """The normal quantile of each draw's rank among all. Ties share their mean rank."""
    order = np.argsort(draws, axis=None)
    rising, scores = draws.ravel()[order], np.empty(draws.size)
    edges = np.flatnonzero(np.concatenate([[True], rising[1:] != rising[:-1], [True]]))
    by_half_ranks = _scores_of_half_ranks(draws.size)
    scores[order] = np.repeat(by_half_ranks[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return scores.reshape(draws.shape)


@lru_cache(maxsize=4)
def _scores_of_half_ranks(count: int) -> Floats:
    """The normal quantiles of the ranks 1, 1.5, 2, ... up to `count`. All quantities share them."""
    from scipy.special import ndtri

    ranks = np.arange(2, 2 * count + 1) / 2
    return np.asarray(ndtri((ranks - 3 / 8) / (count + 1 / 4)))


def _variances(chains: Floats) -> tuple[float, float]:
    """The variance within chains, and the estimate of the whole variance that allows for their means."""
    within = chains.var(axis=1, ddof=1).mean()
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(axis=1).var(ddof=1)


def _r_hat(chains: Floats) -> float:
    within, whole = _variances(chains)
    return math.sqrt(whole / within)


def _effective_size(chains: Floats) -> float:
    """The draws over their autocorrelation time, which is summed by Geyer's initial monotone sequence."""
    length, (within, whole) = chains.shape[1], _variances(chains)
    if whole == 0:
        return float(chains.size)
    padded = 2 ** (2 * length - 1).bit_length()
    waves = np.fft.rfft(chains - chains.mean(axis=1, keepdims=True), padded)
    spectrum = waves.real**2 + waves.imag**2
    autocovariances = np.fft.irfft(spectrum.mean(axis=0))[:length] / length
    correlations = np.append(1.0, 1 - (within - autocovariances[1:]) / whole)
    pairs = correlations[: 2 * max((length - 1) // 2, 1)].reshape(-1, 2).sum(axis=1)
    kept = int(np.argmax(np.append(pairs[:-1], 0.0) <= 0))
    time = 2 * np.minimum.accumulate(pairs[:kept]).sum() - 1 + max(correlations[2 * kept], 0.0)
    return float(chains.size / max(time, 1 / math.log10(chains.size)))
