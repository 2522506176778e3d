"""The diffusion approximation, by the Euler-Maruyama method.

A transition's flow in a step is normal, with mean rate * dt and that variance over the noise
precision. Flows out of a compartment are scaled down together if they exceed what it holds, so no
path goes negative and none has to be dropped.
"""

import math
from typing import NamedTuple

import numpy as np

from epi_cli.arrays import IntPointer, Pointer, Vector
from epi_cli.compiler.pointers import unpack
from epi_cli.jit import helper
from epi_cli.solvers.faults import OK
from epi_cli.solvers.grid import Grid, make_grid
from epi_cli.solvers.rows import move, read_state, write_row
from epi_cli.solvers.solver import Setting, Solver
from epi_cli.solvers.system import Dynamics, check_rates, update_rates


class _Record(NamedTuple):
    grid: Grid
    dynamics: Dynamics
    rng: np.random.Generator
    noise_slot: int
    flows: Vector
    shares: Vector
    counts: Vector


def _prepare(setting: Setting) -> _Record:
    system, dynamics = setting.system, setting.dynamics
    return _Record(
        make_grid(system.rates, setting.times, setting.spec.dt),
        dynamics,
        setting.stream.rng,
        system.noise_slot,
        np.zeros_like(dynamics.rates),
        np.zeros_like(dynamics.point),
        np.zeros_like(dynamics.rates),
    )


def run(context: IntPointer, values: Pointer, first: int, last: int, path: Pointer) -> float:
    grid, dynamics, rng, noise_slot, flows, shares, counts = unpack(context, _Record)
    read_state(dynamics, path, grid.times[grid.outputs[first]], counts)
    for output in range(first, last):
        for step in range(grid.outputs[output], grid.outputs[output + 1]):
            dynamics.point[0] = grid.times[step]
            update_rates(dynamics, values, grid.pieces[step])
            status = check_rates(dynamics)
            if status != OK:
                return status
            for transition in range(len(flows)):
                mean = dynamics.rates[transition] * (grid.times[step + 1] - grid.times[step])
                noise = math.sqrt(mean / values[noise_slot]) * rng.standard_normal()
                flows[transition] = mean + noise
            _apply_within_limits(dynamics, flows, shares, counts)
        write_row(dynamics, path, output + 1 - first, counts)
    return OK


@helper
def _drained(dynamics: Dynamics, transition: int, flow: float) -> int:
    """A negative flow runs backwards, out of the transition's target."""
    return int(dynamics.sources[transition] if flow >= 0.0 else dynamics.targets[transition])


@helper
def _apply_within_limits(dynamics: Dynamics, flows: Vector, shares: Vector, counts: Vector) -> None:
    point = dynamics.point
    for column in range(len(point)):
        shares[column] = 0.0
    for transition in range(len(flows)):
        shares[_drained(dynamics, transition, flows[transition])] += abs(flows[transition])
    shares[0] = 1.0
    for column in range(1, len(point)):
        shares[column] = point[column] / shares[column] if shares[column] > point[column] else 1.0
    for transition in range(len(flows)):
        flow = flows[transition] * shares[_drained(dynamics, transition, flows[transition])]
        counts[transition] += flow
        move(dynamics, point, transition, flow)
    for column in range(1, len(point)):
        # What rounding leaves of an emptied compartment would seed a new outbreak.
        if point[column] < 1e-12 and (shares[column] < 1.0 or point[column] < 0.0):
            point[column] = 0.0


EULER_MARUYAMA = Solver(
    "euler_maruyama", run, _prepare, ("dt", "noise_precision"), default_dt=0.1, is_stochastic=True
)
