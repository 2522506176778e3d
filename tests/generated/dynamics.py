"""How people move: flows, pulses and the path that they make.

Nothing is rewritten into a larger model. A compartment is one array with the axes (variant,
stage, first dimension, second dimension), and each rule is an operation on those axes.
"""

import ast
import copy
from dataclasses import dataclass
from functools import partial

import numpy as np
from generated.expressions import evaluate, names_in, parse, split_by_variant
from generated.setting import INSTANT, Scope
from scipy.integrate import solve_ivp

INFECTED = ("E", "I")
"""The names that the strategies give to infected compartments."""
GRAIN = 0.5
"""Every knot, jump and pulse falls on a multiple of this many days, as does a step's end."""


def ratio(part, whole):
    """part / whole, and 0 where there is no whole."""
    return np.where(whole != 0, part / np.where(whole != 0, whole, 1), 0)


def add_to(target, people):
    """Add in place, summing over the axes that the target lacks."""
    lacking = tuple(axis for axis, length in enumerate(target.shape) if length == 1)
    target += people.sum(axis=lacking, keepdims=True)


@dataclass(frozen=True)
class Flow:
    """A transition out of one compartment, or an inflow."""

    transition: str
    source: str | None
    spec: dict

    @property
    def listed(self):
        return isinstance(self.spec.get("from"), list)

    @property
    def name(self):
        return f"{self.transition}_{self.source}" if self.listed else self.transition

    @property
    def target(self):
        return self.spec.get("to")

    @property
    def infects(self):
        return self.source not in (None, *INFECTED) and self.target in INFECTED

    @property
    def ends_stay(self):
        moves = "along" in self.spec or "across" in self.spec
        return not (self.listed or moves or self.infects)


class Dynamics:
    def __init__(self, setting):
        self.setting = setting
        model = setting.config["model"]
        setting.delayed_rate = lambda _transition, _delay: np.zeros((1, 1, 1))
        self.first = model["compartments"][0]
        self.flows = [
            Flow(name, source, spec)
            for name, spec in model["transitions"].items()
            for source in np.ravel(spec.get("from")).tolist()
        ]
        self.by_variant = ()
        if setting.variants:
            self.by_variant = model.get("by_variant") or self.reached_by_infection()
        self.shapes = {
            name: (
                len(setting.variants) if name in self.by_variant else 1,
                model.get("stages", {}).get(name, 1),
                *setting.shape(model.get("by", {}).get(name, setting.dimensions))[1:],
            )
            for name in model["compartments"]
        }
        self.introduced = np.array(
            [
                setting.day(spec.get("introduced", setting.start))
                for spec in setting.variants.values()
            ]
        )

    def reached_by_infection(self):
        susceptible = {flow.source for flow in self.flows if flow.infects}
        reached = {flow.target for flow in self.flows if flow.infects}
        for _ in self.flows:
            reached |= {flow.target for flow in self.flows if flow.source in reached}
            reached -= {None, *susceptible}
        return reached

    def equal_shares(self, t):
        """Equal shares for the variants that have been introduced by t."""
        present = self.introduced <= t
        return (present / present.sum())[:, None, None]

    def gains_variant(self, source, target):
        return target in self.by_variant and source not in self.by_variant

    def rate(self, flow, scope):
        """A flow's written rate, divided among the variants if it gives people one."""
        formula = parse(flow.spec.get("rate", flow.spec.get("per_person")))
        if not self.gains_variant(flow.source, flow.target):
            return evaluate(formula, scope)
        if parts := split_by_variant(formula, scope):
            return parts[0] + parts[1] * self.equal_shares(0)
        if causes := names_in(formula) & set(self.by_variant):
            copies = sum(scope.copies(name) for name in causes)
            without = copy.copy(scope)
            without.known = scope.known | {name: 0 * scope.read(name) for name in causes}
            uncaused = evaluate(formula, without)
            caused = evaluate(formula, scope) - uncaused
            return caused * ratio(copies, copies.sum(axis=0)) + uncaused * self.equal_shares(0)
        return evaluate(formula, scope) * self.equal_shares(0)

    def derivatives(self, t, state):
        """The change per day of each compartment, and each flow as (variant, *strata)."""
        scope = Scope(self.setting, t, state, self.by_variant)
        change = {name: np.zeros(shape) for name, shape in self.shapes.items()}
        events = []
        for flow in self.flows:
            rate = self.rate(flow, scope)
            if flow.source is None:
                moving = rate[:, None] * np.ones_like(state[flow.target][:, :1])
            else:
                hazard = ratio(rate, scope.read(flow.source)) if "rate" in flow.spec else rate
                moving = self.leave(flow, hazard[:, None] * state[flow.source], change, scope)
            if flow.target:
                add_to(change[flow.target][:, :1], moving)
            events.append(moving.sum(axis=1))
        return change, events

    def leave(self, flow, leaving, change, scope):
        """Take people out of a flow's source, and return those whom the flow counts."""
        source = change[flow.source]
        if "along" in flow.spec:
            axis = self.setting.axis(flow.spec["along"])
            routes = np.eye(leaving.shape[axis + 1], k=1)
        elif "across" in flow.spec:
            axis, routes = scope.read(flow.spec["across"])
        elif flow.ends_stay:
            # Each of k stages passes k times as fast, and only the last leads out.
            leaving = leaving * source.shape[1]
            add_to(source, -leaving)
            add_to(source[:, 1:], leaving[:, :-1])
            return leaving[:, -1:]
        else:
            add_to(source, -leaving)
            return leaving
        by_label = leaving.swapaxes(axis + 1, -1)
        departing = (by_label * routes.sum(axis=1)).swapaxes(axis + 1, -1)
        source += (by_label @ routes).swapaxes(axis + 1, -1) - departing
        return departing

    def first_cases(self, variant):
        """A variant's `initial` as (compartment, count, the variants' shares of it)."""
        counts = self.setting.variants[variant]["initial"]
        if not isinstance(counts, dict):
            counts = {next(flow.target for flow in self.flows if flow.infects): counts}
        shares = (np.array(list(self.setting.variants)) == variant)[:, None, None]
        return [(name, count, shares) for name, count in counts.items()]

    def initial_state(self):
        state = {name: np.zeros(shape) for name, shape in self.shapes.items()}
        scope = Scope(self.setting, 0, {})
        placed = [
            (name, count, self.equal_shares(0) if name in self.by_variant else 1)
            for name, count in self.setting.config.get("initial", {}).items()
        ]
        for variant, day in zip(self.setting.variants, self.introduced, strict=True):
            placed += self.first_cases(variant) if day == 0 else []
        state[self.first][:, 0] = scope.read("N")
        for name, count, shares in placed:
            state[name][:, 0] += shares * scope.value_of(count)
            state[self.first][:, 0] -= scope.value_of(count)
        return state

    def is_due(self, pulse, t):
        elapsed = t - self.setting.day(pulse["at"])
        every = {"week": 7}.get(pulse.get("every"), pulse.get("every", np.inf))
        return elapsed >= 0 and elapsed % every == 0

    def apply_pulses(self, t, state):
        """Make the pulses that are due at t, and then introduce variants, in place."""
        scope = Scope(self.setting, t, {})

        def move(pulse, shares):
            source = state[pulse.get("from", self.first)]
            if "share" in pulse:
                share = scope.value_of(pulse["share"])
            else:
                share = np.minimum(
                    ratio(scope.value_of(pulse["count"]), source.sum(axis=(0, 1))), 1
                )
            moving = share * source
            source -= moving
            add_to(state[pulse["to"]][:, :1], (shares * moving.sum(axis=1))[:, None])

        for pulse in self.setting.config.get("introductions", []):
            if self.is_due(pulse, t):
                divided = self.gains_variant(pulse.get("from", self.first), pulse["to"])
                move(pulse, self.equal_shares(t) if divided else 1)
        for variant, day in zip(self.setting.variants, self.introduced, strict=True):
            for name, count, shares in self.first_cases(variant) if day == t else []:
                move({"to": name, "count": count}, shares)

    def solve(self, solver):
        """The times of a fine grid, and at each the state and each flow's count since the start."""
        state = self.initial_state()
        counts = [np.zeros_like(events) for events in self.derivatives(0, state)[1]]
        layout = [*state.values(), *counts]
        edges = np.cumsum([0, *(part.size for part in layout)])

        def pack(compartments, flows):
            return np.concatenate([part.ravel() for part in (*compartments.values(), *flows)])

        def unpack(vector):
            """Views of a vector, so that changing them changes it."""
            parts = [vector[edges[i] : edges[i + 1]].reshape(x.shape) for i, x in enumerate(layout)]
            return dict(zip(state, parts, strict=False)), parts[len(state) :]

        def scope_at(t, vector):
            return Scope(self.setting, t, unpack(vector)[0], self.by_variant)

        def is_triggered(t, vector):
            return any(policy.is_triggered(scope_at(t, vector)) for policy in policies)

        def update_policies():
            for policy in policies:
                policy.update(scope_at(times[-1], path[-1]))

        policies, spacing = self.setting.policies.values(), solver.get("dt", 1 / 8)
        times, path = [0.0], [pack(state, counts)]
        names, at_marks = [flow.name for flow in self.flows], [counts]

        def delayed_rate(transition, delay):
            """The mean rate over the present step of the grid, from the step so many days before."""
            if isinstance(delay, ast.List):
                shares = {day: share.value for day, share in enumerate(delay.elts) if day}
            else:
                shares = {delay.value: 1}
            so_far = [marked[names.index(transition.id)] for marked in at_marks]
            rate = 0 * so_far[0]
            for days, share in shares.items():
                if (step := len(so_far) - 1 - round(days / spacing)) >= 0:
                    rate = rate + share * (so_far[step + 1] - so_far[step]) / spacing
            return rate

        self.setting.delayed_rate = delayed_rate
        self.before_pulses = {}
        update_policies()
        for mark in np.round(spacing * np.arange(1, round(self.setting.end / spacing) + 1), 9):

            def slope(t, vector, last=mark - INSTANT):
                return pack(*self.derivatives(min(t, last), unpack(vector)[0]))

            while times[-1] < mark:
                due = min((policy.due.min() for policy in policies), default=np.inf)
                step = partial(advance, solver, slope, times[-1], path[-1])
                end, vector = up_to_any_root(
                    step, is_triggered, times[-1], due if due < mark - 1e-9 else mark
                )
                times.append(end)
                path.append(vector)
                update_policies()
            at_marks.append(unpack(path[-1])[1])
            if mark % GRAIN == 0:
                self.before_pulses[len(path) - 1] = unpack(path[-1].copy())[0]
                self.apply_pulses(mark, unpack(path[-1])[0])
                update_policies()
        states, counts = zip(*map(unpack, path), strict=True)
        return np.array(times), states, [np.array(flow) for flow in zip(*counts, strict=True)]


def up_to_any_root(step, is_triggered, start, end):
    """The time and the values at the end of a step, or where it first triggers a policy."""
    vector = step(end)
    if is_triggered(end, vector):
        while end - start > 1e-9:
            middle = (start + end) / 2
            if is_triggered(middle, found := step(middle)):
                end, vector = middle, found
            else:
                start = middle
    return end, vector


def advance(solver, slope, t, vector, end):
    """The values after one fixed step, or after as many as it takes if steps adapt."""
    method, dt = solver["method"], end - t
    if method == "rk45":
        return solve_ivp(slope, (t, end), vector, first_step=dt, rtol=1e-8, atol=1e-8).y[:, -1]
    k1 = slope(t, vector)
    if method == "euler":
        return vector + dt * k1
    k2 = slope(t + dt / 2, vector + dt / 2 * k1)
    k3 = slope(t + dt / 2, vector + dt / 2 * k2)
    k4 = slope(t + dt, vector + dt * k3)
    return vector + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
