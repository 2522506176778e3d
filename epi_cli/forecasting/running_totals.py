"""The forecast of a running total, which goes on from what has been counted."""

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Observations
from epi_cli.model.distribution import Distribution
from epi_cli.paths.paths import Paths
from epi_cli.spec.evaluate import evaluate


def never_falls(rows: Observations) -> bool:
    """Whether the rows are a count so far. A survey of those ever infected, with noise, may fall."""
    values = rows.low[rows.is_present]
    return len(values) > 3 and bool(np.all(np.diff(values) >= 0) and np.all(values % 1 == 0))


def continued_total(
    rows: Observations,
    noisy: Floats,
    distribution: Distribution,
    paths: Paths,
    ends: Floats,
    rng: np.random.Generator,
) -> Floats:
    """The last total and the new events since (paths, ends), which have the relative noise of `noisy`."""
    last = np.flatnonzero(rows.is_present)[-1]
    times = np.append(rows.ends[last], ends)
    means = np.broadcast_to(
        evaluate(distribution.moments()[0], paths.over(times, times)), (len(paths), len(times))
    )
    new = np.diff(means) * np.divide(
        noisy, means[:, 1:], out=np.ones_like(noisy), where=means[:, 1:] > 0
    )
    return np.asarray(rows.low[last] + rng.poisson(np.maximum(new, 0)).cumsum(axis=1))
