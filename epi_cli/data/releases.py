"""What a series stood at on each day on which it was published."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from epi_cli.arrays import Floats, Mask


@dataclass(frozen=True)
class Reports:
    """A row for each value's first publication and for each change to it, by period and then by day."""

    ends: Floats
    """The end of the value's period."""
    days: Floats
    low: Floats
    high: Floats
    published: Floats
    """The days on which the series was published, with or without a change."""

    def take(self, rows: Mask) -> "Reports":
        return Reports(
            self.ends[rows], self.days[rows], self.low[rows], self.high[rows], self.published
        )

    def until(self, day: float) -> "Reports":
        return replace(self.take(self.days <= day), published=self.published[self.published <= day])

    def on(self, ends: Floats, days: Floats | float) -> tuple[Floats, Floats]:
        """The least and the most that each period's value stood at on each day, or else NaN."""
        # Complex numbers sort by their real part first.
        rows = np.searchsorted(self.ends + 1j * self.days, ends + 1j * days, "right") - 1
        is_known = np.append(self.ends, np.nan)[rows] == ends
        low, high = (np.append(side, np.nan)[rows] for side in (self.low, self.high))
        return np.where(is_known, low, np.nan), np.where(is_known, high, np.nan)


def sum_of_reports(parts: Sequence[Reports]) -> Reports:
    """The reports of the sum of some series. It is missing wherever one of them is."""
    pairs = np.unique(np.concatenate([part.ends + 1j * part.days for part in parts]))
    low, high = np.sum([part.on(pairs.real, pairs.imag) for part in parts], axis=0)
    published = np.unique(np.concatenate([part.published for part in parts]))
    return Reports(pairs.real, pairs.imag, low, high, published)
