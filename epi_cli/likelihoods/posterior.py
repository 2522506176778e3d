"""Priors and a likelihood, joined into one log density on the unconstrained scale."""

import copy
import math
from typing import NamedTuple, cast

import numpy as np

from epi_cli.arrays import (
    Cube,
    Floats,
    Integers,
    IntMatrix,
    IntPointer,
    Matrix,
    Pointer,
    Vector,
)
from epi_cli.compiler.constants import (
    Constants,
    compile_constants,
    fill_constants,
    pull_back_constants,
)
from epi_cli.compiler.native import address_of, kernel
from epi_cli.compiler.pointers import Packed, call, unpack
from epi_cli.likelihoods.density import GRADIENT, REFRESH, REPORT, VALUE, WITHOUT_JACOBIAN, Density
from epi_cli.likelihoods.distributions import (
    MAX_ARITY,
    Distributions,
    compile_distributions,
    log_probability,
)
from epi_cli.likelihoods.likelihood import Binding, Likelihood
from epi_cli.likelihoods.transform import Transform, constrain_one, fit_transform
from epi_cli.solvers.system import System


class _Record(NamedTuple):
    log_likelihood: int
    likelihood_context: int
    transform: Transform
    constants: Constants
    priors: Distributions
    prior_slots: IntMatrix
    values: Vector
    values_bar: Vector
    slopes: Vector
    arguments: Vector


class _Context(Packed):
    """A posterior's context, which keeps its likelihood's alive."""

    def __init__(self, record: _Record, likelihood: Packed, attached: object) -> None:
        super().__init__(record._replace(likelihood_context=likelihood.address))
        self.likelihood, self.attached = likelihood, attached


class Posterior:
    def __init__(self, system: System, likelihood: Likelihood, binding: Binding) -> None:
        unknowns, layout = system.model.unknowns, system.layout
        self.transform, self.centre, self.widths = fit_transform(unknowns)
        self._likelihood, self._attach = binding.compile(), binding.attach
        prior_slots = np.zeros((len(unknowns), MAX_ARITY), dtype=np.int64)
        for slots, unknown in zip(prior_slots, unknowns, strict=True):
            slots[: len(unknown.prior.arguments)] = list(map(layout.slot, unknown.prior.arguments))
        constants = compile_constants(layout)
        values = layout.values(self.transform.constrain(self.centre)[None])[0]
        self._record = _Record(
            address_of(likelihood.log_likelihood),
            0,
            self.transform,
            constants,
            compile_distributions([unknown.prior for unknown in unknowns]),
            prior_slots,
            values,
            np.zeros_like(values),
            np.zeros(len(unknowns)),
            np.zeros(MAX_ARITY),
        )
        self.density = Density(
            address_of(log_posterior),
            len(unknowns),
            self._new_context,
            lambda context: {
                name: getattr(cast(_Context, context).likelihood.record, name)
                for name in likelihood.hidden
            },
        )

    def _new_context(self) -> _Context:
        record, attached = self._attach(copy.deepcopy(self._likelihood))
        return _Context(copy.deepcopy(self._record), Packed(record), attached)

    def pointwise(self, positions: Floats) -> Floats:
        """The log likelihood by position, row and term. NaN marks what was not scored."""
        return self._collect("pointwise", positions, 0, self._new_context())

    def hidden_paths(self, positions: Floats, state: Integers, sweeps: int) -> Floats:
        """A path given the data for each position, after so many refreshes. `state` seeds them."""
        context = self._new_context()
        context.likelihood.record.random[:] = state
        self._collect("path", positions[:1], 50 * sweeps, context)
        return self._collect("path", positions, sweeps, context)

    def lost_particles(self, positions: Floats) -> Integers:
        """How many particles a run of the particle filter loses at each position."""
        context, counts = self._new_context(), []
        for position in positions:
            self.density.evaluate(position, VALUE, context)
            counts.append(context.likelihood.record.lost[0])
        return np.array(counts)

    def _collect(self, field: str, positions: Floats, sweeps: int, context: _Context) -> Floats:
        current = getattr(context.likelihood.record, field)
        out = np.empty((len(positions), *current.shape))
        positions = np.ascontiguousarray(positions)
        _collect(self.density.address, context.address, positions, sweeps, current, out)
        return out


@kernel
def _collect(
    density: int, context: int, positions: Matrix, sweeps: int, current: Matrix, out: Cube
) -> None:
    for draw in range(len(positions)):
        for _ in range(sweeps - 1):
            call(density, context, positions[draw], positions[draw], REFRESH)
        call(
            density,
            context,
            positions[draw],
            positions[draw],
            REFRESH | REPORT if sweeps else VALUE,
        )
        for row in range(current.shape[0]):
            for term in range(current.shape[1]):
                out[draw, row, term] = current[row, term]
                current[row, term] = math.nan


def log_posterior(context: IntPointer, position: Pointer, gradient: Pointer, flags: int) -> float:
    record = unpack(context, _Record)
    values, values_bar, priors = record.values, record.values_bar, record.priors
    size, wants_gradient = len(record.slopes), flags & GRADIENT
    jacobian = 0.0 if flags & WITHOUT_JACOBIAN else 1.0
    total = 0.0
    for index in range(size):
        value, slope, log_slope, bend = constrain_one(record.transform, index, position[index])
        values[index], record.slopes[index] = value, slope
        total += jacobian * log_slope
        if wants_gradient:
            gradient[index] = jacobian * bend
    fill_constants(record.constants, values)

    for slot in range(len(values_bar)):
        values_bar[slot] = 0.0
    for index in range(size):
        slots = record.prior_slots[index]
        for argument in range(priors.arity[index]):
            record.arguments[argument] = values[slots[argument]]
        total += log_probability(priors, index, values[index], record.arguments)
        values_bar[index] += priors.gradient[0]
        for argument in range(priors.arity[index]):
            values_bar[slots[argument]] += priors.gradient[argument + 1]
    if math.isfinite(total):
        total += call(record.log_likelihood, record.likelihood_context, values, values_bar, flags)
    if not math.isfinite(total):
        return -math.inf

    if wants_gradient:
        pull_back_constants(record.constants, values, values_bar)
        for index in range(size):
            gradient[index] += values_bar[index] * record.slopes[index]
            if not math.isfinite(gradient[index]):
                return -math.inf
    return total
