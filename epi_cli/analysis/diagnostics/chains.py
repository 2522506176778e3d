"""What the draws say about the sampler, and about which parameters are identifiable."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import listing
from epi_cli.findings import Finding

MIN_BFMI = 0.3


def bfmi(energy: Floats) -> Floats:
    """Each chain's Bayesian fraction of missing information (Betancourt 2016)."""
    return np.asarray(np.mean(np.diff(energy) ** 2, axis=1) / energy.var(axis=1))


def sampler_findings(
    draws: Mapping[str, Floats], statistics: Mapping[str, Floats]
) -> list[Finding]:
    """Chains that are stuck, and a low BFMI. `draws` and `statistics` are (chains, draws) by name."""
    findings, stacked = [], np.stack(list(draws.values()))
    if stacked.shape[2] < 20:
        return []
    moves = np.mean((np.diff(stacked) != 0).any(axis=0), axis=1)
    middles, spreads = np.median(statistics["lp"], axis=1), statistics["lp"].std(axis=1)
    is_stuck = (moves < 0.1) | (middles < middles.max() - 5 * spreads[middles.argmax()] - 5)
    if is_stuck.any():
        chains = listing(map(str, np.flatnonzero(is_stuck) + 1))
        findings.append(
            Finding(
                "chains-stuck",
                f"Chain {chains} hardly moves or sits far below the others, so give `fit.start` "
                "values near the best chain, or raise `fit.warmup` (and `fit.particles`, for a "
                "filter).",
            )
        )
    if "energy" in statistics and (worst := bfmi(statistics["energy"]).min()) < MIN_BFMI:
        findings.append(
            Finding(
                "energy",
                f"The chains are slow to change energy (BFMI {worst:.2f}), which points to a "
                "heavy tail or a funnel, so give any spread under `priors` a prior that keeps "
                "away from 0.",
            )
        )
    return findings


def prior_ranks(draws: Floats, prior: Floats) -> Floats:
    """Each draw as the share of the prior that lies below it."""
    ordered = np.sort(prior[~np.isnan(prior)])
    return np.asarray((np.searchsorted(ordered, draws.ravel()) + 0.5) / (len(ordered) + 1))


def _are_tied(one: Floats, other: Floats) -> bool:
    """Whether draws from the priors go together already, as those of neighbouring knots of a walk do."""
    return bool(abs(np.corrcoef(one.argsort().argsort(), other.argsort().argsort())[0, 1]) > 0.9)


def identifiability_findings(
    draws: Mapping[str, Floats], priors: Mapping[str, Floats]
) -> list[Finding]:
    """Parameters that the data confound, say nothing about, or bound on one side only.

    On the scale of its prior's quantiles, a parameter that the data say nothing about is uniform.
    One that they bound on one side only is uniform up to that bound.
    """
    ranks = {name: prior_ranks(draws[name], prior) for name, prior in priors.items()}
    spans = {name: np.quantile(rank, [0.05, 0.95]) for name, rank in ranks.items()}
    loose = [name for name, (low, high) in spans.items() if high - low > 0.25]
    normal = {name: draws[name].ravel().argsort().argsort() for name in loose[:100]}
    pairs = [
        (a, b)
        for a, b in combinations(normal, 2)
        if abs(np.corrcoef(normal[a], normal[b])[0, 1]) > 0.9
    ]
    paired = {name for pair in pairs for name in pair}
    pairs = [(a, b) for a, b in pairs if not _are_tied(priors[a], priors[b])]
    idle = [name for name, (low, high) in spans.items() if high - low > 0.75 and name not in paired]
    findings = [
        Finding(
            "confounded",
            f"The data cannot tell {a} from {b}, only a combination of them, so "
            + (
                "tighten a prior."
                if "[" in a and "[" in b
                else "put one under `fit.fixed` or tighten its prior."
            ),
            (a, b),
        )
        for a, b in pairs[:10]
    ]
    if idle:
        findings.append(
            Finding(
                "uninformed",
                f"The data say next to nothing about {listing(idle)}, so make sure that you "
                "believe the prior, or use `fit.fixed`.",
                tuple(idle),
            )
        )
    rest = {name: span for name, span in spans.items() if name not in {*idle, *paired}}
    for side, tails in (
        ("above", rest),
        ("below", {name: 1 - span[::-1] for name, span in rest.items()}),
    ):
        if bounded := [
            name for name, (near, far) in tails.items() if near < 0.12 * far and far > 0.002
        ]:
            findings.append(
                Finding(
                    "bounded",
                    f"The data only bound {listing(bounded)} from {side}, so report that bound "
                    "alone, or give `priors` a realistic other end (for knots, a random_walk).",
                    tuple(bounded),
                )
            )
    return findings
