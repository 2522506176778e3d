"""Priors and a likelihood, joined into one log density on the unconstrained scale."""

import copy
import math
from typing import NamedTuple, cast

import numpy as np

from epi_cli.arrays import Cube, Floats, Integers, IntMatrix, IntPointer, Matrix, Pointer, Vector
from epi_cli.compiler.constants import (
    Constants,
    compile_constants,
    fill_constants,
    pull_back_constants,
)
from epi_cli.compiler.native import address_of, kernel
from epi_cli.compiler.pointers import Packed, call, unpack
from epi_cli.density.density import GRADIENT, REFRESH, REPORT, VALUE, WITHOUT_JACOBIAN, Density
from epi_cli.likelihoods.likelihood import Binding, Likelihood
from epi_cli.likelihoods.parts.distributions import (
    MAX_PRIOR_ARITY,
    Distributions,
    compile_distributions,
    log_probability,
)
from epi_cli.posterior.prior_scales import PriorScales
from epi_cli.posterior.transform import Transform, constrain_one
from epi_cli.solvers.system import System


class _Record(NamedTuple):
    log_likelihood: int
    """The address of the likelihood's function."""
    likelihood_context: int
    transform: Transform
    constants: Constants
    priors: Distributions
    prior_slots: IntMatrix
    """(parameters, MAX_PRIOR_ARITY): where each prior's arguments are in `values`."""
    values: Vector
    """(slots,): the estimated parameters on their own scale, then every constant that the model reads."""
    values_bar: Vector
    """(slots,): the log density's derivative by each value."""
    jacobian: Vector
    """(parameters,): each parameter's derivative by its unconstrained position."""
    arguments: Vector
    """(MAX_PRIOR_ARITY,): working space for one prior."""


class _Context(Packed):
    """A posterior's context, which keeps its likelihood's alive."""

    def __init__(self, record: _Record, likelihood: Packed, attached: object) -> None:
        super().__init__(record._replace(likelihood_context=likelihood.address))
        self.likelihood, self.attached = likelihood, attached


class Posterior:
    """A compiled posterior. Samplers and optimisers take its `density`.

    `centre` and `widths` are the priors' typical values and spreads on the unconstrained scale, and
    `transform` maps from that scale to the estimated parameters' own.
    """

    def __init__(self, system: System, likelihood: Likelihood, binding: Binding) -> None:
        estimated, layout = system.model.estimated, system.layout
        scales = PriorScales(estimated)
        self.transform, self.centre, self.widths = scales.transform, scales.centre, scales.widths
        self._likelihood, self._attach = binding.compile(), binding.attach
        prior_slots = np.zeros((len(estimated), MAX_PRIOR_ARITY), dtype=np.int64)
        priors = [parameter.prior for parameter in estimated]
        for slots, prior in zip(prior_slots, priors, strict=True):
            slots[: len(prior.arguments)] = list(map(layout.slot, prior.arguments))
        self.constants, self._layout = (
            compile_constants(layout, self.transform.constrain(self.centre)),
            layout,
        )
        values = self.values_at(self.centre)
        self._record = _Record(
            log_likelihood=address_of(likelihood.log_likelihood),
            likelihood_context=0,
            transform=self.transform,
            constants=self.constants,
            priors=compile_distributions(priors),
            prior_slots=prior_slots,
            values=values,
            values_bar=np.zeros_like(values),
            jacobian=np.zeros(len(estimated)),
            arguments=np.zeros(MAX_PRIOR_ARITY),
        )
        self.density = Density(
            address=address_of(log_posterior),
            dimension=len(estimated),
            new_context=self._new_context,
            hidden=lambda context: {
                name: getattr(cast(_Context, context).likelihood.record, name)
                for name in likelihood.hidden
            },
            hierarchy=scales.hierarchy(),
            logits=scales.cut_off(),
            contrasts=binding.contrasts,
            swaps=binding.swaps,
        )

    def _new_context(self) -> _Context:
        record, attached = self._attach(copy.deepcopy(self._likelihood))
        return _Context(copy.deepcopy(self._record), Packed(record), attached)

    def pointwise(self, positions: Floats, terms: Integers | slice = slice(None)) -> Floats:
        """The log likelihood by position, row and term. NaN marks what was not scored."""
        context, blocks = self._new_context(), np.array_split(positions, len(positions) // 100 + 1)
        return np.concatenate(
            [self._collect("pointwise", block, 0, context)[..., terms] for block in blocks]
        )

    def values_at(self, position: Floats) -> Floats:
        """The vector of values that compiled code reads."""
        return np.asarray(self._layout.values(self.transform.constrain(position)[None])[0])

    def log_likelihood(self, position: Floats) -> float:
        """The likelihood alone, with no prior."""
        context, values = self._new_context(), self.values_at(position)
        address = self._record.log_likelihood
        total = _log_likelihood(address, context.likelihood.address, values, np.zeros_like(values))
        return total if math.isfinite(total) else -math.inf

    def hidden_paths(self, positions: Floats, state: Integers, sweeps: int) -> Floats:
        """A latent path given the data for each position, after so many refreshes. `state` seeds them."""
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
def _log_likelihood(address: int, context: int, values: Vector, values_bar: Vector) -> float:
    return call(address, context, values, values_bar, VALUE)


@kernel
def _collect(
    density: int, context: int, positions: Matrix, sweeps: int, current: Matrix, out: Cube
) -> None:
    """Copy the likelihood's matrix `current` to `out` (positions, rows, columns) at each position.

    The latent variables are first refreshed `sweeps` times.
    """
    flags = REFRESH | REPORT if sweeps else VALUE
    for draw in range(len(positions)):
        for _ in range(sweeps - 1):
            call(density, context, positions[draw], positions[draw], REFRESH)
        call(density, context, positions[draw], positions[draw], flags)
        for row in range(current.shape[0]):
            for term in range(current.shape[1]):
                out[draw, row, term] = current[row, term]
                current[row, term] = math.nan


def log_posterior(context: IntPointer, position: Pointer, gradient: Pointer, flags: int) -> float:
    """log prior + log likelihood + log Jacobian at an unconstrained position, with its gradient.

    The position gives the estimated parameters, and those give the other values. The priors and the
    likelihood add their derivatives by the values to `values_bar`, and the chain rule takes them back.
    """
    record = unpack(context, _Record)
    values, values_bar, priors = record.values, record.values_bar, record.priors
    size, wants_gradient = len(record.jacobian), flags & GRADIENT
    has_jacobian = not flags & WITHOUT_JACOBIAN
    total = 0.0
    for index in range(size):
        value, jacobian, log_jacobian, log_jacobian_gradient = constrain_one(
            record.transform, index, position[index]
        )
        values[index], record.jacobian[index] = value, jacobian
        if has_jacobian:
            total += log_jacobian
        if wants_gradient:
            gradient[index] = log_jacobian_gradient if has_jacobian else 0.0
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
            gradient[index] += values_bar[index] * record.jacobian[index]
            if not math.isfinite(gradient[index]):
                return -math.inf
    return total
