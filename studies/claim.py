"""A published number beside ours."""

from dataclasses import KW_ONLY, dataclass
from decimal import Decimal
from enum import StrEnum
from typing import NamedTuple


def last_digit(published: str) -> float:
    """What one unit in a number's last digit is worth."""
    return 10.0 ** int(Decimal(published).as_tuple().exponent)


class Kind(StrEnum):
    """What agreement on a number shows. The kinds are counted apart."""

    INFERRED = "inferred from data"
    COMPUTED = "computed from a model"
    GIVEN = "settings, timings and data"
    UNPUBLISHED = "checks of our own"


class Reference(NamedTuple):
    """The right value of our number, worked out without epi."""

    value: float
    tolerance: float


@dataclass(frozen=True)
class Claim:
    kind: Kind
    quantity: str
    published: str
    """With the digits that the thesis gives. It is empty if only a `reference` is known."""
    ours: float
    tolerance: float | None = None
    """By default, one unit in the last published digit."""
    _: KW_ONLY
    reference: Reference | None = None
    """Ours must match this, whether or not it matches the published number."""
    departure: str = ""
    """Why ours may be far from the published number. It excuses nothing without a `reference`."""
    unchecked: str = ""
    """Why no value would be wrong."""

    def __post_init__(self) -> None:
        assert self.published or self.reference, f"nothing to compare {self.quantity} with"

    @property
    def allowed(self) -> float:
        return last_digit(self.published) if self.tolerance is None else self.tolerance

    @property
    def verdict(self) -> str:
        if self.unchecked:
            return "not checked"
        if self.reference and not abs(self.ours - self.reference.value) <= self.reference.tolerance:
            return "DIFFERS"
        if not self.published or abs(self.ours - float(self.published)) <= self.allowed:
            return "agrees"
        return "departs" if self.departure and self.reference else "DIFFERS"
