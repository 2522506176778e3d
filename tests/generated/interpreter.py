"""What a run of a config should report, worked out with NumPy and SciPy alone.

It knows the part of the config language that `strategies` draws, and shares no code with the
package. `setting` has the clock, inputs and parameters, and `dynamics` moves the people.
"""

import ast

import numpy as np
from generated.dynamics import Dynamics
from generated.expressions import evaluate, names_in, parse, split_by_variant
from generated.setting import INSTANT, Scope, Setting
from scipy import stats


def time_since_delay(delay, u):
    """E[max(u - D, 0)] for the delay D, which is the integral up to u of its distribution."""
    u = np.maximum(u, 0)
    match delay:
        case ast.Constant(days):
            return np.maximum(u - days, 0)
        case ast.List(shares):
            return sum(share.value * np.maximum(u - day, 0) for day, share in enumerate(shares))
        case ast.Call(ast.Name("gamma"), [ast.Constant(shape), ast.Constant(rate)]):
            below = stats.gamma.cdf(u * rate, shape + 1)
            return u * stats.gamma.cdf(u * rate, shape) - shape / rate * below
        case ast.Call(ast.Name("lognormal"), [ast.Constant(mu), ast.Constant(sd)]):
            below = stats.lognorm.cdf(u, sd, scale=np.exp(mu + sd**2))
            return u * stats.lognorm.cdf(u, sd, scale=np.exp(mu)) - np.exp(mu + sd**2 / 2) * below
    raise NotImplementedError(ast.unparse(delay))


class Row(Scope):
    """The values of names in one row of results, which include counts and derived values."""

    def __init__(self, path, row, just_before):
        self.path, self.now, self.previous = path, path.rows[row], path.rows[max(row - 1, 0)]
        t = path.times[self.now] - (INSTANT if just_before else 0)
        super().__init__(path.setting, t, path.states[self.now], path.dynamics.by_variant)
        self.row = row

    def copies(self, name):
        if name in self.path.counts:
            return self.path.counts[name][self.now] - self.path.counts[name][self.previous]
        return super().copies(name)

    def look_up(self, name):
        if name in self.path.counts:
            return self.copies(name).sum(axis=0, keepdims=True)
        if name in self.path.derived:
            return self.path.output(parse(self.path.derived[name]), self.row)[0]
        spec = self.setting.config.get("inputs", {}).get(name, {})
        if "dated_by" in spec:  # The value of a period holds to its very end.
            return self.setting.inputs[name](self.path.times[self.now] - INSTANT)
        return super().look_up(name)

    def call(self, name, arguments):
        if name == "cumsum":
            return self.path.counts[arguments[0].id][self.now]
        if name != "delayed":
            return super().call(name, arguments)
        # Events are even within each interval of the grid.
        times, (transition, delay) = self.path.times, arguments
        waited = time_since_delay(delay, times[self.now] - times)
        waited -= time_since_delay(delay, times[self.previous] - times)
        events = np.diff(self.path.counts[transition.id], axis=0)
        return np.tensordot(-np.diff(waited) / np.diff(times), events, axes=1)


class Path:
    """The solution of a config under one scenario, whose parameters hold from the day `since`."""

    def __init__(self, config, files, scenario=None, since=-np.inf):
        self.setting = Setting(config, files, scenario, since)
        config = self.setting.config
        self.derived = config.get("derived", {})
        self.dynamics = Dynamics(self.setting)
        self.times, self.states, counts = self.dynamics.solve(
            config.get("solver", {"method": "rk45"})
        )
        self.days = np.arange(0, self.setting.end + 1, config["time"].get("step", 1))
        self.rows = np.searchsorted(self.times, self.days)
        self.counts = {}
        for flow, count in zip(self.dynamics.flows, counts, strict=True):
            self.counts[flow.name] = count
            if flow.listed:
                so_far = self.counts.get(flow.transition, 0)
                self.counts[flow.transition] = so_far + count.sum(axis=1, keepdims=True)

    def reads_count(self, formula):
        names = names_in(formula)
        return bool(names & set(self.counts)) or any(
            self.reads_count(parse(self.derived[name])) for name in names & set(self.derived)
        )

    def output(self, formula, row):
        """An expression in one row: its total, and each variant's part if they weigh differently."""
        scope = Row(self, row, just_before=self.reads_count(formula))
        value = evaluate(formula, scope)
        if len(value) == 1:
            return value, None
        parts, rest = split_by_variant(formula, scope)
        return parts.sum(axis=0, keepdims=True) + rest[:1], parts

    def people(self):
        """Compartments and counts by their names in results, each as (row, *strata)."""
        series = {}

        def with_variants(name, values):
            """Name the sum of (row, variant, ...) over variants, and each variant's copy."""
            copies = {name: values.sum(axis=1)}
            if values.shape[1] > 1:
                copies |= {f"{name}_{v}": values[:, i] for i, v in enumerate(self.setting.variants)}
            return copies

        for name, (variants, stages, *_) in self.dynamics.shapes.items():
            levels = np.array([self.states[row][name] for row in self.rows])
            for label, by_stage in with_variants(name, levels).items():
                series[label] = by_stage.sum(axis=1)
                if stages > 1 and (variants == 1 or label != name):
                    series |= {f"{label}_{k + 1}": by_stage[:, k] for k in range(stages)}
        copied = {
            flow.name
            for flow in self.dynamics.flows
            if flow.infects or flow.source in self.dynamics.by_variant
        }
        for name, count in self.counts.items():
            by_row = np.diff(count[self.rows], axis=0, prepend=0)
            series |= with_variants(name, by_row) if name in copied else {name: by_row.sum(axis=1)}
        return series

    def series(self):
        """All that results must have, by name. `total I` is the sum of `I` over strata."""
        series = self.people()
        if self.setting.dimensions:
            series |= {f"total {n}": x.sum(axis=(1, 2), keepdims=True) for n, x in series.items()}
        for name, policy in self.setting.policies.items():
            series[name] = np.concatenate(np.broadcast_arrays(*map(policy.at, self.days)))
        for name, text in self.derived.items():
            formula = parse(text)
            totals, parts = zip(
                *(self.output(formula, i) for i in range(len(self.rows))), strict=True
            )
            series[name] = np.concatenate(np.broadcast_arrays(*totals))
            if all(part is not None for part in parts):
                for i, variant in enumerate(self.setting.variants):
                    series[f"{name}_{variant}"] = np.array([part[i] for part in parts])
        return series

    def parameters(self, names):
        """Parameters by the names that they have in results, if they vary enough to be there."""
        series = {}
        rows = [Row(self, row, just_before=False) for row in range(len(self.rows))]
        for name in names:
            values = np.array(np.broadcast_arrays(*(row.read(name) for row in rows)))
            if values.shape[1] == 1:
                series[name] = values[:, 0]
            else:
                series |= {f"{name}_{v}": values[:, i] for i, v in enumerate(self.setting.variants)}
        return series

    def outcome(self, text, in_all=False):
        """An outcome by stratum, or for all strata together. It looks at one name, times any `rho`."""
        call = parse(text.replace("from=", "start="))
        options = {each.arg: ast.literal_eval(each.value) for each in call.keywords}
        start, end = (
            self.setting.day(options[key]) if key in options else day
            for key, day in (("start", 0), ("to", self.setting.end))
        )
        [name], times = names_in(call.args[0]) - {"rho"}, self.times
        together = (lambda x: x.sum(axis=(-2, -1), keepdims=True)) if in_all else (lambda x: x)

        def level(at, before_pulses=False):
            state = self.dynamics.before_pulses.get(at) if before_pulses else None
            return Scope(self.setting, times[at], state or self.states[at]).read(name)[0]

        [within] = np.nonzero((start <= times) & (times <= end))
        if call.func.id == "final":
            return together(level(within[-1]))
        if call.func.id == "peak":
            levels = [level(at) for at in within] + [level(at, True) for at in within[1:]]
            return together(np.array(levels)).max(axis=0)
        result = 0
        for at in within[1:]:
            middle, days = (times[at - 1] + times[at]) / 2, times[at] - times[at - 1]
            if name in self.counts:
                part = self.counts[name][at] - self.counts[name][at - 1]
            elif name in self.setting.policies:
                part = days * self.setting.policies[name].at(middle)
            else:
                part = days * (level(at - 1) + level(at, True))[None] / 2
            if "rho" in text:
                part = part * Scope(self.setting, middle, self.states[at]).read("rho")
            result = result + part.sum(axis=0) / (1 + options.get("discount", 0)) ** (
                middle / 365.25
            )
        return together(result)

    def observed_means(self, series, rows):
        """The mean of an observed series in each of some rows, as (row, *strata)."""
        mean = parse(self.setting.config["observe"][series]).args[0]
        return np.concatenate([self.output(mean, row)[0] for row in rows])

    def log_densities(self, series, values, means):
        """The log density of each observed value, given its mean."""
        distribution = parse(self.setting.config["observe"][series])
        others = [
            evaluate(x, Row(self, 0, just_before=False)).item() for x in distribution.args[1:]
        ]
        match distribution.func.id, others:
            case "poisson", []:
                return stats.poisson.logpmf(values, means)
            case "negbin", [size]:
                return stats.nbinom.logpmf(values, size, size / (size + means))
            case "normal", [sd]:
                return stats.norm.logpdf(values, means, sd)
        raise NotImplementedError(ast.unparse(distribution))
