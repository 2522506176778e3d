"""Fixed steps whose counts are overdispersed, by the distributions under `observe`.

Those are the user's own, such as a negative binomial, so this runs in NumPy, a block of paths at a time.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import ComputationError, InputError
from epi_cli.model.step_distributions import count_name, step_distributions
from epi_cli.paths.blocks import split
from epi_cli.paths.delays import Flows
from epi_cli.paths.runner import Runner
from epi_cli.rng.streams import generator
from epi_cli.solvers.count_steps import BINOMIAL
from epi_cli.solvers.parts.initial import initial_states
from epi_cli.spec.timeline import snap

PATHS_PER_BLOCK = 4000


class OverdispersedSteps(Runner):
    """A runner whose steps draw from `step_distributions` in place of the solver's own."""

    @property
    def compiled(self) -> list[Callable[..., Any]]:
        return []

    def blocks(self, count: int) -> list[range]:
        return split(count, PATHS_PER_BLOCK)

    def run(
        self, block: range, draws: Floats, states: Floats | None = None, past: Sequence[Flows] = ()
    ) -> tuple[Floats, None]:
        model, dt = self.system.model, self.spec.dt or 1.0
        if model.policies or model.events or model.delayed_rates:
            raise InputError(
                "the paths of this likelihood cannot follow policies, introductions or delays.",
                "Fit with trajectory or particle.",
                key=("fit", "likelihood"),
            )
        size = len(model.compartments)
        distributions = step_distributions(model, self.solver is BINOMIAL, dt)
        given = (
            self.system.layout.values(draws)[:, self.system.initial_slots]
            if states is None
            else states
        )
        state = np.broadcast_to(initial_states(model, given, True), (len(block), size)).copy()
        paths = np.zeros((len(block), len(self.times), self.system.path_width))
        paths[:, 0, :size] = state
        parameters = dict(zip(model.estimated_names, draws.T, strict=True))
        steps = np.rint((self.times - self.times[0]) / dt).astype(int)
        for row in range(1, len(self.times)):
            for step in range(steps[row - 1], steps[row]):
                time = float(snap(self.times[0] + step * dt))
                variables = (
                    parameters | dict(zip(model.compartments, state.T, strict=True)) | {"t": time}
                )
                room, rng = state.copy(), generator(self.seed, self.purpose, block.start, step)
                counts = np.empty((len(block), len(distributions)))
                for index, (transition, distribution) in enumerate(
                    zip(model.transitions, distributions.values(), strict=True)
                ):
                    count = distribution.draw(variables, (len(block),), rng)
                    if np.isnan(count).any():
                        raise ComputationError(
                            f"the distribution of {transition.name} has an argument out of range on "
                            f"{model.timeline.label(time)}.",
                            "Look for a negative rate or runaway growth.",
                            key=("observe",),
                        )
                    if transition.source is not None:
                        count = np.minimum(count, room[:, transition.source])
                        room[:, transition.source] -= count
                    counts[:, index] = variables[count_name(transition.name)] = count
                state += counts @ model.stoichiometry
                paths[:, row, size:] += counts
            paths[:, row, :size] = state
        return paths, None
