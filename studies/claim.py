"""A published number beside ours."""

import math
from dataclasses import dataclass
from decimal import Decimal


def last_digit(published: str) -> float:
    """What one unit in a number's last digit is worth."""
    return 10.0 ** int(Decimal(published).as_tuple().exponent)


@dataclass(frozen=True)
class Departure:
    reason: str
    is_borne_out: bool
    """Whether the runs show what the reason says. If not, it excuses nothing."""


@dataclass(frozen=True)
class Claim:
    quantity: str
    published: str
    """With the digits that the thesis gives."""
    ours: float
    tolerance: float | None = None
    """By default, one unit in the last published digit."""
    departure: Departure | None = None

    @property
    def allowed(self) -> float:
        return last_digit(self.published) if self.tolerance is None else self.tolerance

    @property
    def verdict(self) -> str:
        if abs(self.ours - float(self.published)) <= self.allowed:
            return "agrees"
        is_excused = self.departure and self.departure.is_borne_out and math.isfinite(self.ours)
        return "departs" if is_excused else "DIFFERS"
