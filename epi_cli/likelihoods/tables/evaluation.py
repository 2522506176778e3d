"""The likelihood at given values, with its Monte Carlo error."""

import math

import numpy as np

from epi_cli.arrays import Floats, Matrix, Vector
from epi_cli.compiler.native import kernel
from epi_cli.likelihoods.likelihood import Evaluation
from epi_cli.likelihoods.tables.density import Record, set_weights
from epi_cli.likelihoods.tables.importance import (
    SAMPLES,
    draw_free_offsets,
    log_estimate,
)
from epi_cli.likelihoods.tables.moves import log_divisor
from epi_cli.likelihoods.tables.proposal import arrange
from epi_cli.likelihoods.tables.saddlepoint import (
    approximate,
)
from epi_cli.rng.streams import Purpose, replicate_states

_EVALUATED_SAMPLES = 200


def evaluate(record: Record, values: Floats, seed: int) -> Evaluation:
    """The sum over all tables, from many independent importance samples of each step."""
    record.random[:] = replicate_states(seed, Purpose.PATHS, 0, 1)[0]
    logs = np.full((_EVALUATED_SAMPLES, len(record.tables)), -np.inf)
    _sample_steps(record, values, logs)
    means = np.logaddexp.reduce(logs, axis=0) - math.log(len(logs))
    if not np.isfinite(means).all():
        return Evaluation(-math.inf)
    variances = np.exp(logs - means).var(axis=0, ddof=1) / len(logs)
    return Evaluation(float(means.sum()), math.sqrt(variances.sum()))


@kernel
def _sample_steps(record: Record, values: Vector, logs: Matrix) -> None:
    """Fill `logs` (samples, steps) with the logs of unbiased estimates of each step's probability."""
    point, proposal, sample, _ = record.whole
    if not set_weights(record, values):
        return
    if not approximate(point, record.weights.out, record.weights.out_bar, False) > -math.inf:
        return
    for step in range(len(record.tables)):
        table, weights = record.tables[step], record.weights.out[step]
        arrange(proposal, point, step, weights)
        divisor = log_divisor(table, weights, record.row_ends, record.unused) + math.log(SAMPLES)
        for index in range(len(logs)):
            draw_free_offsets(sample, proposal, step, record.random)
            estimate = log_estimate(sample, proposal, step, table, record.random)
            logs[index, step] = estimate - divisor
