"""What a config says apart from its transitions: the clock, strata, inputs and parameters."""

import copy
import datetime
import io

import numpy as np
import pandas as pd
from generated.expressions import DATE, as_value, evaluate, parse
from generated.policies import Policy

INSTANT = 1e-9
"""Days by which "just before" a time precedes it."""


def with_keys(config, changes):
    """A copy of a config with the values at some dotted keys replaced."""
    config = copy.deepcopy(config)
    for dotted, value in changes.items():
        *parents, key = dotted.split(".")
        section = config
        for parent in parents:
            section = section.setdefault(parent, {})
        section[key] = copy.deepcopy(value)
    return config


def parameter_changes(changes):
    """Those of a scenario's changes that are to parameters, by the parameter's name."""
    prefix = "parameters."
    return {key.removeprefix(prefix): new for key, new in changes.items() if key.startswith(prefix)}


def through_knots(shape, knots, values, t):
    """The value at t of `steps` or a `linear` shape. `values` has the knots on its first axis."""
    last = max(np.searchsorted(knots, t, side="right") - 1, 0)
    if shape == "steps" or t <= knots[0] or t >= knots[-1]:
        return values[last]
    weight = (t - knots[last]) / (knots[last + 1] - knots[last])
    return (1 - weight) * values[last] + weight * values[last + 1]


class Setting:
    """A config under one scenario, whose changes to parameters hold from the day `since`."""

    def __init__(self, config, files, scenario=None, since=-np.inf):
        scenario = scenario or {}
        edits = {key: new for key, new in scenario.items() if not key.startswith("parameters.")}
        self.config = config = with_keys(config, edits)
        self.scenario, self.since = parameter_changes(scenario), since
        self.start = config["time"].get("start", 0)
        self.end = self.day(config["time"]["end"])
        self.dimensions = config.get("dimensions", {})
        self.variants = config.get("variants", {})
        self.phases = list(config.get("phases", {}).values())
        self.phase_starts = [self.day(phase.get("start", self.start)) for phase in self.phases]
        self.policies = {name: Policy(spec) for name, spec in config.get("policies", {}).items()}
        self.inputs = {
            name: self.read_input(name, spec, files[spec["path"]])
            for name, spec in config.get("inputs", {}).items()
        }

    def day(self, time):
        """The `t` of a date, or of a number on the config's clock."""
        if isinstance(time, str):
            time = datetime.date.fromisoformat(time) if DATE.fullmatch(time) else float(time)
        if isinstance(time, datetime.date):
            return (time - self.start).days
        return time if isinstance(self.start, datetime.date) else time - self.start

    def axis(self, dimension):
        return 1 + list(self.dimensions).index(dimension)

    def shape(self, dimensions):
        """The shape of a value that differs by these dimensions."""
        shape = [1, 1, 1]
        for dimension in dimensions:
            shape[self.axis(dimension)] = len(self.dimensions[dimension])
        return tuple(shape)

    def read_input(self, name, spec, text):
        """An input, as a function of time."""
        if "matrix" in spec:
            labels = self.dimensions[spec["matrix"]]
            entries = pd.read_csv(io.StringIO(text), index_col=0).loc[labels, labels].to_numpy()
            return lambda t: (self.axis(spec["matrix"]), entries)

        def by_stratum(rows):
            value = np.zeros(self.shape(spec.get("by", {})))
            for row in rows.to_dict("records"):
                index = [0, 0, 0]
                for dimension, column in spec.get("by", {}).items():
                    index[self.axis(dimension)] = self.dimensions[dimension].index(row[column])
                value[tuple(index)] = row[spec.get("value", name)]
            return value

        table = pd.read_csv(io.StringIO(text))
        if "time" not in spec:
            constant = by_stratum(table)
            return lambda t: constant
        times, values = zip(
            *((self.day(time), by_stratum(rows)) for time, rows in table.groupby(spec["time"])),
            strict=True,
        )
        lead = {None: 0, "start": 1, "end": times[1] - times[0]}[spec.get("dated_by")]
        return lambda t: through_knots(spec["shape"], np.array(times) - lead, values, t)

    def phase_at(self, t):
        return max(np.searchsorted(self.phase_starts, t, side="right") - 1, 0)

    def tabulated(self, spec, t):
        """The value at t of a parameter that is given by stratum, as a shape, or both."""
        by = [spec["by"]] if "by" in spec else []
        values = spec["values"]
        if isinstance(values, dict):
            values = [values[label] for label in self.dimensions[spec["by"]]]
        if "shape" not in spec:
            return np.reshape(values, self.shape(by)).astype(float)
        values = np.transpose(values).reshape(-1, *self.shape(by)).astype(float)
        if spec["shape"] == "phases":
            return values[self.phase_at(t)]
        if spec["shape"] == "weekdays":
            first = self.start.weekday() + 1 if isinstance(self.start, datetime.date) else 0
            return values[(first + int(np.floor(t))) % 7]
        if "every" in spec:
            knots = np.arange(0, self.end, spec["every"])
        else:
            knots = [self.day(knot) for knot in spec["at"]]
        return through_knots(spec["shape"], knots, values, t)

    def changes(self, name, t):
        """The changes to a parameter at t, in order: (name written, variant or None, formula)."""
        for variant, spec in self.variants.items():
            if name in spec:
                yield name, variant, spec[name]
        phase = self.phases[self.phase_at(t)].get("parameters", {}) if self.phases else {}
        for layer in phase, self.scenario if t >= self.since else {}:
            if name in layer:
                yield name, None, layer[name]
            for variant in self.variants:
                if (written := f"{name}_{variant}") in layer:
                    yield written, variant, layer[written]


class Scope:
    """The values of names at one time, given each compartment as (variant, stage, *strata)."""

    def __init__(self, setting, t, state, by_variant=()):
        self.setting, self.t, self.state, self.by_variant = setting, t, state, by_variant
        self.known = {"t": as_value(t), "pi": as_value(np.pi)}

    def read(self, name):
        if name not in self.known:
            self.known[name] = self.look_up(name)
        return self.known[name]

    def copies(self, name):
        """Each variant's copy of a name, if they have one each."""
        return self.state[name].sum(axis=1) if name in self.by_variant else None

    def call(self, name, arguments):
        if name == "delayed":
            return self.setting.delayed_rate(*arguments)
        assert name == "date", name
        return as_value(self.setting.day(arguments[0].value))

    def value_of(self, definition):
        if isinstance(definition, dict):
            return self.setting.tabulated(definition, self.t)
        return evaluate(parse(definition), self)

    def residents(self):
        """The population, shared along each dimension of travel as the people are."""
        setting = self.setting
        given = self.value_of(setting.config["population"])
        transitions = setting.config["model"]["transitions"].values()
        axes = {self.read(each["across"])[0] for each in transitions if "across" in each}
        axes = tuple(
            axes | {setting.axis(each["along"]) for each in transitions if "along" in each}
        )
        if not (self.state and axes):
            return given
        present = sum(x for x in map(self.read, self.state) if x.shape == given.shape)
        return present * given.sum(axes, keepdims=True) / present.sum(axes, keepdims=True)

    def look_up(self, name):
        setting = self.setting
        if name in self.state:
            return self.state[name].sum(axis=(0, 1))[None]
        if name in setting.policies:
            return setting.policies[name].at(self.t)
        if name == "N":
            return self.residents()
        if name in setting.config["parameters"]:
            return self.parameter(name)
        if name in setting.inputs:
            return setting.inputs[name](self.t)
        if name in setting.dimensions:
            return np.reshape(setting.dimensions[name], setting.shape([name]))
        phase = setting.phase_at(self.t)
        assert name == setting.phases[phase]["clock"], name
        return as_value(self.t - setting.phase_starts[phase])

    def parameter(self, name):
        """Apply each change in turn. In its formula, the name it sets is the value so far."""
        value = self.value_of(self.setting.config["parameters"][name])
        for written, variant, formula in self.setting.changes(name, self.t):
            self.known[written] = value
            changed = self.value_of(formula)
            del self.known[written]
            if variant is None:
                value = changed
            else:
                reached = np.array(list(self.setting.variants)) == variant
                value = np.where(reached[:, None, None], changed, value)
        return value
