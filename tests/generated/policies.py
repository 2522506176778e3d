"""When a config's one policy is on, in each stratum."""

import numpy as np
from generated.expressions import evaluate, parse


class Policy:
    """It has the axes of its conditions, and remembers how it stood at every time."""

    def __init__(self, spec):
        self.spec, self.history = spec, [(-np.inf, np.zeros((1, 1, 1)))]
        self.on, self.due, self.terms = np.zeros((1, 1, 1), bool), np.full((1, 1, 1), np.inf), 0

    def at(self, t):
        return next(on for since, on in reversed(self.history) if since <= t)

    def holds(self, key, scope):
        return evaluate(parse(self.spec.get(key, 0)), scope) > 0

    def may_start(self, scope):
        return self.holds("when", scope) & (self.terms < self.spec.get("times", np.inf))

    def is_triggered(self, scope):
        """Whether the state calls for a change in any stratum."""
        starts = ~self.on & np.isinf(self.due) & self.may_start(scope)
        return np.any(starts | (self.on & self.holds("until", scope)))

    def update(self, scope):
        t = scope.t
        while self.is_triggered(scope) or np.any(self.due <= t + 1e-9):
            is_over, may_start = self.due <= t + 1e-9, self.may_start(scope)
            is_called = ~self.on & np.isinf(self.due) & may_start
            waits = is_called & ("delay" in self.spec)
            begins = (is_called & ~waits) | (
                is_over & np.where(self.on, may_start, ~self.holds("until", scope))
            )
            ends = self.on & ~begins & (is_over | self.holds("until", scope))
            self.due = np.select(
                [waits, begins, ends | is_over],
                [t + self.spec.get("delay", 0), t + self.spec.get("lasts", np.inf), np.inf],
                self.due,
            )
            self.on, self.terms = (self.on | begins) & ~ends, self.terms + begins
        self.history.append((t, self.on * 1.0))
