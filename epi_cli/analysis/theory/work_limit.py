"""A bound on the work of a side analysis, so that no model makes a command hang."""

from collections.abc import Callable
from itertools import count

from epi_cli.arrays import Floats

Drift = Callable[[float, Floats], Floats]


class WorkLimitError(Exception):
    """An analysis gave up. Its caller leaves the result out, and says so."""


def limited(calls: int) -> Callable[[Drift], Drift]:
    """A decorator for an ODE's right-hand side, which raises after so many calls.

    Counting calls, and not seconds, gives the same result on any machine.
    """

    def decorate(drift: Drift) -> Drift:
        counter = count(1)

        def counted(time: float, state: Floats) -> Floats:
            if next(counter) > calls:
                raise WorkLimitError
            return drift(time, state)

        return counted

    return decorate
