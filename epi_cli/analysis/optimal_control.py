"""Optimal control: the knots of least cost that keep to some limits.

The ODE is solved by rk4, the running cost is summed by the midpoint rule, and SLSQP moves the
knots with exact derivatives. The plan is then simulated by the config's own solver; if it oversteps
a limit there, that limit is tightened by as little as will do.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from epi_cli.arrays import Floats
from epi_cli.data.dataset import Dataset, Observations
from epi_cli.errors import ComputationError
from epi_cli.likelihoods.likelihood import Problem
from epi_cli.likelihoods.trajectory import TRAJECTORY
from epi_cli.model.priors.estimated import supports
from epi_cli.model.structure import Model
from epi_cli.posterior.fitted_values import FittedValues
from epi_cli.progress import Progress
from epi_cli.solvers.parts.grid import make_grid
from epi_cli.solvers.system import System
from epi_cli.spec.schema.fit import FitSpec
from epi_cli.spec.schema.solver import SolverSpec
from epi_cli.spec.timeline import snap
from epi_cli.spec.tree import Name, Node, Number, Piecewise, Stack, apply, names_in, rewriter

MAX_TIGHTENINGS, MAX_BISECTIONS = 4, 6
NEGLIGIBLE_COST = 0.005
"""The share of a plan's cost that may go on tightening the limits by more than they need."""


def with_counts_as_rates(model: Model, times: Floats) -> Model:
    """The model whose costs and limits read each count, from one of `times` to the next, as a rate."""
    lengths, counts = np.diff(model.timeline.in_units(times)).round(12), set(model.count_names)
    changes = np.flatnonzero(np.diff(lengths)) + 1
    length = Piecewise(
        tuple(times[changes + 1].tolist()), tuple(map(Number, lengths[[0, *changes]].tolist()))
    )

    def as_rate(node: Node) -> Node | None:
        is_count = isinstance(node, Name | Stack) and {*names_in(node)} & counts
        return apply("/", node, length) if is_count else None

    rewrite = rewriter(as_rate)
    terms = {
        name: replace(term, arguments=tuple(map(rewrite, term.arguments)))
        for name, term in model.observations.items()
    }
    return replace(model, observations=terms)


class ControlProblem:
    """The cost and the limits as functions of *shares*: the knots, each scaled to lie between 0 and 1.

    The model comes from `controls.control_model`. Its series under `observe` are the
    running cost, the terminal cost, and the excess over each limit, so that the trajectory likelihood's
    adjoint gives their derivatives.
    """

    def __init__(self, model: Model, dt: float) -> None:
        self.model = model
        ends = make_grid(System(model).rates, np.array([0, model.timeline.duration]), dt).times
        self.lengths = np.diff(model.timeline.in_units(ends))
        middles = snap((ends[:-1] + ends[1:]) / 2)
        self.times = times = np.union1d(ends, middles)
        self.system = System(with_counts_as_rates(model, times))
        wanted = [
            np.isin(times, middles),
            times == times[-1],
            *[times > 0] * (len(model.observations) - 2),
        ]
        starts, places = np.append(-np.inf, times[:-1]), [""] * len(times)
        zeros = [np.where(mask, 0, np.nan) for mask in wanted]
        dataset = Dataset(
            {
                name: Observations(starts=starts, ends=times, low=zero, high=zero, places=places)
                for name, zero in zip(model.observations, zeros, strict=True)
            }
        )
        problem = Problem(
            system=self.system,
            solver=SolverSpec(method="rk4", dt=dt),
            dataset=dataset,
            progress=Progress(),
            fit=FitSpec(),
        )
        self.fitted_values = FittedValues.of(self.system, TRAJECTORY.bind(problem))
        self.is_cost, self.weights = self.fitted_values.series < 2, np.append(self.lengths, 1)
        self.low, self.high = supports(model.estimated)

    def knots(self, shares: Floats) -> Floats:
        return np.asarray(self.low + np.clip(shares, 0, 1) * (self.high - self.low))

    def cost(self, shares: Floats) -> float:
        terms = self.fitted_values.at(self.knots(shares), self.is_cost)
        return float(np.nan_to_num(self.weights @ terms, nan=1e300))

    def excess(self, shares: Floats) -> Floats:
        """By how much each limit is overstepped at each time. It is negative where the limit holds."""
        return self.fitted_values.at(self.knots(shares))[~self.is_cost]

    def solve(self, start: Floats, margins: Floats) -> Any:
        """SciPy's result for the least cost that keeps each limit with its margin to spare."""
        from scipy.optimize import minimize

        def jacobian(shares: Floats, which: Any) -> Floats:
            return np.asarray(
                self.fitted_values.jacobian(self.knots(shares), which) * (self.high - self.low)
            )

        limit = self.fitted_values.series[~self.is_cost] - 2
        sizes = np.abs(self.excess(start))
        scales = np.array([sizes[limit == i].max() or 1.0 for i in range(len(margins))])[limit]
        unit = np.abs(self.weights @ jacobian(start, self.is_cost)).max() or 1.0
        constraint = {
            "type": "ineq",
            "fun": lambda shares: np.nan_to_num(
                -(self.excess(shares) + margins[limit]) / scales, nan=-1e6
            ),
            "jac": lambda shares: -jacobian(shares, ~self.is_cost) / scales[:, None],
        }
        return minimize(
            lambda shares: self.cost(shares) / unit,
            start,
            jac=lambda shares: self.weights @ jacobian(shares, self.is_cost) / unit,
            bounds=[(0, 1)] * len(start),
            constraints=[constraint] if len(margins) else [],
            method="SLSQP",
            options={"maxiter": 500, "ftol": 1e-9},
        )


class Plan(NamedTuple):
    shares: Floats
    cost: float
    margins: Floats
    """By how much each limit was tightened for the search."""
    worst: Floats
    """The greatest excess over each limit."""
    has_converged: bool


def best_plan(
    problem: ControlProblem, limits: list[str], worst_excess: Callable[[Floats], Floats]
) -> Plan:
    """The cheapest plan for whose knots `worst_excess` finds no limit overstepped.

    The search starts from the constant plan that keeps the limits best, and of those the cheapest.
    """

    def searched(start: Floats, margins: Floats) -> Plan:
        found = problem.solve(start, margins)
        worst = worst_excess(problem.knots(found.x))
        return Plan(found.x, problem.cost(found.x), margins, worst, bool(found.success))

    def rank(shares: Floats) -> tuple[float, float]:
        return np.nan_to_num(problem.excess(shares), nan=np.inf).max(initial=0), problem.cost(
            shares
        )

    constant = min((np.full(len(problem.low), share) for share in np.linspace(0, 1, 11)), key=rank)
    loose = plan = searched(constant, np.zeros(len(limits)))
    for _ in range(MAX_TIGHTENINGS):
        if np.all(plan.worst <= 0):
            break
        loose = plan
        plan = searched(plan.shares, plan.margins + 2 * np.maximum(plan.worst, 0) + 1e-9)
    if not np.all(plan.worst <= 0):
        raise ComputationError(
            f"no plan was found that keeps to `{limits[int(plan.worst.argmax())]}`: the best "
            f"oversteps it by {plan.worst.max():.4g}.",
            "Widen the controls' bounds, or loosen the limit.",
            key=("optimize", "limits"),
        )
    for _ in range(MAX_BISECTIONS):
        if plan.cost - loose.cost <= NEGLIGIBLE_COST * abs(plan.cost):
            break
        middle = searched(loose.shares, (loose.margins + plan.margins) / 2)
        loose, plan = (loose, middle) if np.all(middle.worst <= 0) else (middle, plan)
    return plan
