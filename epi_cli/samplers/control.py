"""Optimal control: the knots of least cost that keep to some limits.

The ODE is solved by rk4, the running cost is summed by the midpoint rule, and SLSQP moves the
knots with exact derivatives. The plan is then simulated again by rk45, on a finer grid than the
limits were imposed on; if it oversteps one there, that limit is tightened.
"""

from typing import Any

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset, Observations
from epi_cli.errors import ComputationError
from epi_cli.likelihoods.centres import Centres
from epi_cli.likelihoods.likelihood import Problem
from epi_cli.likelihoods.trajectory import TRAJECTORY
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.solvers.ensemble import Ensemble
from epi_cli.solvers.grid import make_grid
from epi_cli.solvers.system import System
from epi_cli.spec.evaluate import evaluate
from epi_cli.spec.schema import FitSpec, SolverSpec
from epi_cli.spec.timeline import snap

MAX_TIGHTENINGS = 4


class Programme:
    """The cost and the limits as functions of the knots, each scaled to lie between 0 and 1.

    The model observes the running cost, the terminal cost, and the excess over each limit.
    """

    def __init__(self, model: Model, dt: float) -> None:
        self.model, self.system = model, System(model)
        ends = make_grid(self.system.rates, np.array([0, model.timeline.duration]), dt).times
        self.lengths, middles = np.diff(ends), snap((ends[:-1] + ends[1:]) / 2)
        self.times = times = np.union1d(ends, middles)
        wanted = [
            np.isin(times, middles),
            times == times[-1],
            *[times > 0] * (len(model.observations) - 2),
        ]
        starts, places = np.append(-np.inf, times[:-1]), [""] * len(times)
        zeros = [np.where(own, 0, np.nan) for own in wanted]
        dataset = Dataset(
            {
                name: Observations(starts=starts, ends=times, low=own, high=own, places=places)
                for name, own in zip(model.observations, zeros, strict=True)
            }
        )
        problem = Problem(
            self.system, SolverSpec(method="rk4", dt=dt), dataset, Progress(), FitSpec()
        )
        self.centres = Centres.of(self.system, TRAJECTORY.bind(problem))
        self.is_cost, self.weights = self.centres.series < 2, np.append(self.lengths, 1)
        self.low, self.high = np.array([unknown.prior.support() for unknown in model.unknowns]).T

    def knots(self, shares: Floats) -> Floats:
        return np.asarray(self.low + np.clip(shares, 0, 1) * (self.high - self.low))

    def cost(self, shares: Floats) -> float:
        return float(
            np.nan_to_num(
                self.weights @ self.centres.at(self.knots(shares), self.is_cost), nan=1e300
            )
        )

    def excess(self, shares: Floats) -> Floats:
        return self.centres.at(self.knots(shares))[~self.is_cost]

    def solve(self, start: Floats, margins: Floats) -> Any:
        from scipy.optimize import minimize

        def slopes(shares: Floats, which: Any) -> Floats:
            return np.asarray(
                self.centres.slopes(self.knots(shares), which) * (self.high - self.low)
            )

        limit = self.centres.series[~self.is_cost] - 2
        sizes = np.abs(self.excess(start))
        scales = np.array([sizes[limit == i].max() or 1.0 for i in range(len(margins))])[limit]
        unit = np.abs(self.weights @ slopes(start, self.is_cost)).max() or 1.0
        constraint = {
            "type": "ineq",
            "fun": lambda shares: np.nan_to_num(
                -(self.excess(shares) + margins[limit]) / scales, nan=-1e6
            ),
            "jac": lambda shares: -slopes(shares, ~self.is_cost) / scales[:, None],
        }
        return minimize(
            lambda shares: self.cost(shares) / unit,
            start,
            jac=lambda shares: self.weights @ slopes(shares, self.is_cost) / unit,
            bounds=[(0, 1)] * len(start),
            constraints=[constraint] * bool(len(margins)),
            method="SLSQP",
            options={"maxiter": 500, "ftol": 1e-9},
        )

    def worst_excess(self, knots: Floats) -> Floats:
        """For each limit, by the adaptive solver on a fine grid."""
        times = np.union1d(snap(np.linspace(0, self.times[-1], 10 * len(self.times))), self.times)
        path = Ensemble(self.system, SolverSpec(method="rk45"), times, 0).run(range(1), knots[None])
        variables, distributions = (
            self.model.variables(knots[None], times, path),
            list(self.model.observations.values()),
        )
        return np.array(
            [
                np.broadcast_to(evaluate(distribution.arguments[0], variables), (1, len(times)))[
                    0, 1:
                ].max()
                for distribution in distributions[2:]
            ]
        )


def best_plan(programme: Programme, limits: list[str]) -> tuple[Floats, Floats, bool]:
    """From the constant plan that keeps the limits best, and of those the cheapest."""
    levels = [np.full(len(programme.low), share) for share in np.linspace(0, 1, 11)]
    ranks = [
        (np.nan_to_num(programme.excess(s), nan=np.inf).max(initial=0), programme.cost(s))
        for s in levels
    ]
    shares, margins = levels[ranks.index(min(ranks))], np.zeros(len(limits))
    for _ in range(MAX_TIGHTENINGS):
        found = programme.solve(shares, margins)
        worst = programme.worst_excess(programme.knots(shares := found.x))
        if np.all(worst <= 0):
            return shares, worst, bool(found.success)
        margins += 2 * np.maximum(worst, 0) + 1e-9
    raise ComputationError(
        f"no plan was found that keeps to `{limits[int(worst.argmax())]}`: the best "
        f"oversteps it by {worst.max():.4g}.",
        "Widen the controls' bounds, or loosen the limit.",
        key=("optimize", "limits"),
    )
