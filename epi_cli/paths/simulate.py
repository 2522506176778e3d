"""From draws to paths. Every command that needs a model's paths gets them here."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.errors import InputError
from epi_cli.likelihoods.delays.convolution import spacing_for
from epi_cli.model.structure import Model
from epi_cli.paths.blocks import rows_for, split
from epi_cli.paths.delays import Flows, flows_of
from epi_cli.paths.overdispersed import OverdispersedSteps
from epi_cli.paths.paths import Paths, joined
from epi_cli.paths.runner import Runner, thin_out
from epi_cli.rng.streams import Purpose
from epi_cli.solvers.registry import solver_for
from epi_cli.solvers.solver import Solver
from epi_cli.solvers.system import System
from epi_cli.spec.schema.solver import SolverSpec
from epi_cli.spec.timeline import with_multiples

Result = TypeVar("Result")

MAX_PATH_VALUES = 2_000_000
MAX_STRATIFIED_PATH_VALUES = 20_000_000

STEP_KEY = ("solver", "dt")
"""The key of an error that a shorter step would mend."""

NO_DRAWS = np.zeros((1, 0))
"""The draws of a model in which every parameter has a value."""


@dataclass(frozen=True, kw_only=True)
class Simulator:
    """Numbered paths of one model. A path depends on its number, its draw and the seed alone."""

    system: System
    settings: SolverSpec
    """The solver's settings, with every default filled in."""
    times: Floats
    seed: int = 0
    purpose: Purpose = Purpose.PATHS
    is_overdispersed: bool = False
    """Whether the model's `observations` are the distributions of each step's counts."""
    is_mean: bool = False
    """Whether random fixed steps move their expected counts instead."""
    past: tuple[Flows, ...] = ()
    """For paths that go on from others: the flows of those, which delayed rates still follow."""

    def __post_init__(self) -> None:
        if len(self._runner.times) > self.most_times:
            raise InputError(
                f"one path would have more than {self._most_values:,} values.",
                "Lengthen `time.step`.",
                key=("time", "step"),
            )

    @property
    def _most_values(self) -> int:
        return MAX_STRATIFIED_PATH_VALUES if self.model.strata else MAX_PATH_VALUES

    @property
    def most_times(self) -> int:
        """How many times a path has room for."""
        return self._most_values // self.system.path_width

    @property
    def model(self) -> Model:
        return self.system.model

    @property
    def solver(self) -> Solver:
        return solver_for(self.settings)

    @property
    def longest_step(self) -> float:
        """`dt`, unless the output times cut every step shorter."""
        return min(self.settings.dt or np.inf, float(np.diff(self.times).max()))

    @property
    def compiled(self) -> list[Callable[..., Any]]:
        """Functions that it will need compiled."""
        return self._runner.compiled

    def with_step(self, dt: float) -> "Simulator":
        return replace(self, settings=self.settings.model_copy(update={"dt": dt}))

    @cached_property
    def _runner(self) -> Runner:
        """The runner, at times that are close enough for any delays."""
        spacing = spacing_for(self.settings.dt, self.model.timeline)
        times = with_multiples(self.times, spacing) if self.model.delayed else self.times
        kind = OverdispersedSteps if self.is_overdispersed and self.model.observations else Runner
        return kind(self.system, self.settings, times, self.seed, self.purpose, self.is_mean)

    def simulate(
        self,
        draws: Floats = NO_DRAWS,
        *,
        count: int | None = None,
        states: Floats | None = None,
        jobs: int = 1,
    ) -> Paths:
        """`count` paths, or one for each draw.

        `draws` has a row for each path, or one for all. So has `states`, to start from in place of the
        model's initial state.
        """
        blocks = self.map(lambda paths: paths, draws, count=count, states=states, jobs=jobs)
        return joined(list(blocks), draws)

    def map(
        self,
        work: Callable[[Paths], Result],
        draws: Floats = NO_DRAWS,
        *,
        count: int | None = None,
        states: Floats | None = None,
        jobs: int = 1,
        block_size: int | None = None,
    ) -> Iterator[Result]:
        """What `work` makes of each block of those paths, on some thread. The results are in order."""
        count = count or len(draws)
        blocks = split(count, block_size) if block_size else self._runner.blocks(count)

        def of_block(block: range) -> Result:
            starts = None if states is None else rows_for(block, states)
            return work(self.block(block, rows_for(block, draws), starts))

        return self._runner.map(of_block, blocks, jobs)

    def block(self, numbers: range, draws: Floats, states: Floats | None = None) -> Paths:
        """The paths with these numbers. `draws` and `states` are theirs alone."""
        model, runner = self.model, self._runner
        values, switches = runner.run(
            numbers, draws, states, [flows.of_block(numbers) for flows in self.past]
        )
        return Paths(
            model=model,
            draws=draws,
            times=self.times,
            values=thin_out(len(model.states), values, runner.times, self.times),
            flows=flows_of(self.system, draws, runner.times, values, self.settings.dt),
            first=numbers.start,
            # One at the very time of a row shows in that row already.
            switches=switches and switches.where(~np.isin(switches.times, self.times)),
        )
