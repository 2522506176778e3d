"""Moving a solver's state to and from the rows of a path."""

from epi_cli.arrays import Floats, IntVector, Pointer, Vector
from epi_cli.compiler.pointers import call
from epi_cli.jit import helper
from epi_cli.solvers.faults import OK
from epi_cli.solvers.system import Dynamics


@helper
def read_state(dynamics: Dynamics, path: Floats, time: float, counts: Vector) -> None:
    """Start from the path's first row, with nothing counted."""
    dynamics.point[0] = time
    for column in range(1, len(dynamics.point)):
        dynamics.point[column] = path[column - 1]
    for transition in range(len(counts)):
        counts[transition] = 0.0


@helper
def follow_policies(
    dynamics: Dynamics, values: Floats, counts: Vector, times: Vector, pieces: IntVector, span: int
) -> float:
    """Switch any policies at `dynamics.point`, which is in a span of `times` or at its end."""
    policies, point = dynamics.policies, dynamics.point
    if not policies.switch:
        return OK
    piece = pieces[span + 1] if point[0] >= times[span + 1] else pieces[span]
    return call(policies.switch, policies.context, point, counts, values, piece, len(point))


@helper
def start_policies(
    dynamics: Dynamics, values: Floats, counts: Vector, piece: int, path: Floats
) -> float:
    """After `read_state`: switch any policies at once, and show that in the path's first row."""
    policies, point = dynamics.policies, dynamics.point
    if not policies.switch:
        return OK
    status = call(policies.switch, policies.context, point, counts, values, piece, len(point))
    for column in range(1, len(point)):
        path[column - 1] = point[column]
    return status


@helper
def write_row(dynamics: Dynamics, path: Pointer, row: int, counts: Vector) -> None:
    """Put the state and the counts in a row of the path, and start counting afresh."""
    size = len(dynamics.point) - 1
    at = row * (size + len(counts))
    for column in range(size):
        path[at + column] = dynamics.point[column + 1]
    for transition in range(len(counts)):
        path[at + size + transition] = counts[transition]
        counts[transition] = 0.0


@helper
def move(dynamics: Dynamics, state: Vector, transition: int, amount: float) -> None:
    """Apply some firings of a transition to a vector laid out like `point`."""
    if dynamics.sources[transition]:
        state[dynamics.sources[transition]] -= amount
    if dynamics.targets[transition]:
        state[dynamics.targets[transition]] += amount
