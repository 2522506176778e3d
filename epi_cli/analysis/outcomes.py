"""The numbers by which one path is judged: its peak, its size, and who took over."""

import numpy as np

from epi_cli.analysis.theory.roles import taken_by_pulses
from epi_cli.arrays import Floats, Integers
from epi_cli.model.structure import Model
from epi_cli.spec.dimensions import by_base_name, common, count_of, positions


def peak(values: Floats, times: Floats) -> tuple[Floats, Floats]:
    """Each path's greatest value, and the first output time at which it has it."""
    where = values.argmax(axis=1)
    return values[np.arange(len(values)), where], times[where]


def first_crossing(shares: Floats, times: Floats) -> Floats:
    """When each path's share first passes one half; NaN if it never does, or starts above it.

    Between output times the log odds are interpolated, because they are linear in time while
    variants grow exponentially. A share that is missing, for want of any cases, counts as 0.
    """
    shares = np.nan_to_num(shares)
    step = (shares > 0.5).argmax(axis=1)
    ends = shares[np.arange(len(shares)), [step - 1, step]]
    with np.errstate(all="ignore"):
        odds = np.log(ends / (1 - ends))
        before, after = np.where(np.isfinite(odds).all(axis=0), odds, ends - 0.5)
        crossing = times[step] - (times[step] - times[step - 1]) * after / (after - before)
    return np.where(step > 0, crossing, np.nan)


class StratumOutcomes:
    """The peak and the final size in each stratum of the dimensions that all the infected have."""

    def __init__(self, model: Model, people: list[int]) -> None:
        families = by_base_name(model.compartments[index] for index in people)
        family_dims = [model.strata.by.get(name, ()) for name in families]
        self.dims = common(*family_dims)
        self._model, self._people = model, people
        self._strata = np.concatenate([positions(self.dims, dims) for dims in family_dims])
        self._stratum_of = stratum_of = dict(zip(people, self._strata.tolist(), strict=True))
        # A case counts where it was infected: those there at the end, plus leavers, less arrivals.
        moves = [
            (len(model.states) + k, stratum_of[end], sign)
            for k, each in enumerate(model.transitions)
            if each.source in stratum_of
            for end, sign in ((each.source, 1), (each.target, -1))
            if end in stratum_of
        ]
        self._columns, self._moved_in, self._signs = np.array(moves, np.int64).reshape(-1, 3).T

    def _by_stratum(self, values: Floats, strata: Integers) -> Floats:
        sums = np.zeros((count_of(self.dims), *values.shape[-2::-1]))
        np.add.at(sums, strata, values.T)
        return sums.T

    def of(self, paths: Floats, clock: Floats) -> dict[str, Floats]:
        """Each outcome by path and stratum, from `paths` (paths, times, columns)."""
        infected = self._by_stratum(paths[..., self._people], self._strata)
        moved = paths.sum(axis=1)[:, self._columns] * self._signs
        pulsed = taken_by_pulses(self._model, self._stratum_of, count_of(self.dims), paths)
        return {
            "peak": infected.max(axis=1),
            "peak_day": clock[infected.argmax(axis=1)],
            "final_size": infected[:, -1] + self._by_stratum(moved, self._moved_in) + pulsed,
        }
