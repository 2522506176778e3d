"""Logistic regression of overdispersed counts on random effects, whose spreads are estimated too.

    events[i] of trials[i], with logit(chance[i]) = the sum of each effect's level in cell i

It is fitted by penalised quasi-likelihood (Breslow and Clayton 1993). Each round takes one Newton step
for the levels, and then updates the effects' variances by the rule of Fellner and Schall (Wood and
Fasiolo 2017) and the cells' own variance by moments (Williams 1982).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.special import expit

from epi_cli.arrays import Floats, Integers, Mask

MAX_ROUNDS = 60
DEGREES_OF_FREEDOM = 10
"""The posterior is Student's t about its mode, since the variances are estimates and change in time."""
PRIOR_WEIGHT = 2.0
"""The number of levels, or of cells, that a first guess of a spread counts for."""
FIRST_NOISE = 0.2
"""The first guess of the sd of a cell's own logit."""


@dataclass(frozen=True, kw_only=True)
class Effect:
    """One term of the logit. Its levels are normal about 0, or form random walks that start there."""

    levels: Integers
    """(cells,): which level each cell has."""
    sd: float
    """The first guess of the levels' sd, or of that of a walk's steps."""
    is_learnt: bool = True
    """Whether the data correct that guess."""
    factors: Floats | float = 1.0
    """What each cell multiplies its level by."""
    walk: Floats | None = None
    """For walks, the length of each step in one of them. The levels are numbered walk by walk."""
    memory: float = 1.0
    """The share of a walk's level that carries over to its next. Under 1, it reverts to 0."""

    @property
    def size(self) -> int:
        length = 1 if self.walk is None else len(self.walk)
        return (int(self.levels.max()) // length + 1) * length

    def penalty(self) -> Any:
        """The levels' prior precision matrix, for a variance of 1."""
        if self.walk is None:
            return sparse.identity(self.size, format="csr")
        steps = sparse.identity(len(self.walk)) - self.memory * sparse.eye(len(self.walk), k=-1)
        one = steps.T @ sparse.diags(1 / self.walk) @ steps
        return sparse.kron(sparse.identity(self.size // len(self.walk)), one, format="csr")


@dataclass(frozen=True)
class Regression:
    design: Any
    """The sparse matrix (cells, levels) that gives the logits."""
    mode: Floats
    root: Floats
    """The lower Cholesky factor of the levels' posterior precision."""
    noise: Floats
    """(cells,): the variance of each cell's own logit."""

    def draw_offsets(self, count: int, rng: np.random.Generator) -> Floats:
        """Posterior draws (levels, count), less the mode."""
        normal = rng.standard_normal((len(self.mode), count))
        offsets = linalg.solve_triangular(self.root, normal, lower=True, trans="T")
        scales = np.sqrt(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, count))
        return np.asarray(offsets * scales)

    def draw_chances(self, cells: Mask, levels: Any, rng: np.random.Generator) -> Floats:
        """Some cells' chances (cells, count) at those offsets, with each cell's own noise."""
        design = self.design[cells]
        centres, offsets = (design @ self.mode)[:, None], design @ levels
        # A rate that few events inform is about gamma, whose log has a short upper tail. This is
        # Wilson and Hilferty's cube root, with its sign turned where events are the rule.
        skew = np.where(centres < 0, 1, -1) * np.maximum(np.abs(np.tanh(centres / 2)), 1e-3) / 3
        logits = centres + np.log(np.maximum(1 + skew * offsets, 1e-3)) / skew
        chances = expit(logits.clip(-25, 12))
        # A beta distribution keeps the mean, which normal noise on the logit would not.
        noise = self.noise[cells, None]
        return np.asarray(rng.beta(1 / (noise * (1 - chances)), 1 / (noise * chances)))


def fit_regression(
    effects: list[Effect], events: Floats, trials: Floats, noise_groups: Integers
) -> Regression:
    """Fit to the cells that have trials. Cells of one of the `noise_groups` are equally noisy."""
    design = sparse.hstack([_columns(effect) for effect in effects], format="csr")
    seen = trials > 0
    rows, events, trials, groups = design[seen], events[seen], trials[seen], noise_groups[seen]
    penalties = [effect.penalty() for effect in effects]
    variances = np.array([effect.sd**2 for effect in effects])
    noise = np.full(noise_groups.max() + 1, FIRST_NOISE**2)
    logits = np.log((events + 0.5) / (trials - events + 0.5))
    for _ in range(MAX_ROUNDS):
        chances = expit(logits.clip(-25, 25))
        spread = chances * (1 - chances)
        residuals = (events / trials - chances) / spread
        sampling, noise_share = 1 / (trials * spread), np.maximum(1 - 1 / trials, 0)
        weights = 1 / (sampling + noise_share * noise[groups])
        prior = sparse.block_diag([p / v for p, v in zip(penalties, variances, strict=True)])
        weighted = rows.T.multiply(weights).tocsr()
        root = linalg.cholesky((weighted @ rows + prior).toarray(), lower=True)
        mode = linalg.cho_solve((root, True), weighted @ (logits + residuals))
        step = (rows @ mode - logits).clip(-2, 2)
        logits = logits + step
        if np.average(step**2, weights=weights) < 1e-6:
            break
        variances, used = _variances(effects, penalties, variances, mode, root)
        squares = (residuals - step) ** 2 / max(1 - used / len(step), 0.5)
        noise = _noise(noise, groups, squares, weights, noise_share)
    return Regression(design=design, mode=mode, root=root, noise=noise[noise_groups])


def _columns(effect: Effect) -> Any:
    cells = np.arange(len(effect.levels))
    factors = np.broadcast_to(effect.factors, len(cells))
    return sparse.csr_array((factors, (cells, effect.levels)), shape=(len(cells), effect.size))


def _variances(
    effects: list[Effect], penalties: list[Any], variances: Floats, mode: Floats, root: Floats
) -> tuple[Floats, float]:
    """Each effect's next variance, and the degrees of freedom that all of them use up.

    It is the effect's sum of squares over its degrees of freedom, drawn towards the first guess.
    """
    covariance = linalg.cho_solve((root, True), np.eye(len(mode)))
    updated, first, used = variances.copy(), 0, 0.0
    for index, (effect, penalty) in enumerate(zip(effects, penalties, strict=True)):
        block = slice(first, first + effect.size)
        freedom = effect.size - penalty.multiply(covariance[block, block]).sum() / variances[index]
        if effect.is_learnt:
            squares = mode[block] @ (penalty @ mode[block])
            updated[index] = (squares + PRIOR_WEIGHT * effect.sd**2) / (freedom + PRIOR_WEIGHT)
        first, used = block.stop, used + freedom
    return updated, used


def _noise(
    noise: Floats, groups: Integers, squares: Floats, weights: Floats, noise_share: Floats
) -> Floats:
    """One scoring step for each group's noise, towards residuals with the variances 1 / weights."""
    prior = PRIOR_WEIGHT / (noise + FIRST_NOISE**2) ** 2
    excess = np.bincount(groups, noise_share * weights**2 * (squares - 1 / weights), len(noise))
    information = np.bincount(groups, (noise_share * weights) ** 2, len(noise))
    change = (excess + prior * (FIRST_NOISE**2 - noise)) / (information + prior)
    return np.asarray(np.clip(noise + change, noise / 3, noise * 3).clip(1e-6, 25))
