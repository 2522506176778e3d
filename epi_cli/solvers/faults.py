"""The statuses that compiled solvers return."""

from epi_cli.arrays import Vector
from epi_cli.jit import helper

OK = 0.0
BAD_RATE = 1.0
NEGATIVE_STATE = 2.0
STEP_TOO_SMALL = 3.0
TOO_MANY_EVENTS = 4.0
TOO_LARGE = 5.0
UNBOUNDED_RATE = 6.0
STOPPED = 7.0
BAD_EVENT = 8.0
CHATTER = 9.0
OVERLAP = 10.0
TOO_MANY_SWITCHES = 11.0
BAD_TERM = 12.0
BAD_DELAY = 13.0

MAX_COUNT = 1e15
"""Beyond about this, a float no longer counts in ones."""


@helper
def record_fault(fault: Vector, status: float, time: float, index: int, value: float) -> float:
    """Note when it happened, to which transition, compartment or policy, and the offending value."""
    fault[0], fault[1], fault[2] = time, index, value
    return status
