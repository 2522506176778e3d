"""Small valid configs, in which each feature is drawn without regard to the others.

Hypothesis draws a seed, and the config follows from it. Each config takes a second or more to
compile, so there are few, and Hypothesis's own choices would spend those on the simplest.
"""

import datetime
import itertools
import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import yaml
from hypothesis import strategies as st

FEATURES = (
    "dimensions",
    "inputs",
    "variants",
    "stages",
    "phases",
    "pulses",
    "shapes",
    "delays",
    "renewal",
    "scenarios",
    "lists",
    "moves",
    "nonlinear",
    "policies",
    "outcomes",
)
CHANGEABLE = {"beta": (0.3, 0.7), "gamma": (0.1, 0.25), "rho": (0.2, 0.8)}
"""The parameters that variants, phases and scenarios change, with the range of their values."""


@dataclass
class Case:
    """A config, and the text of the files that it names."""

    config: dict
    files: dict = field(repr=False)

    def as_yaml(self):
        return yaml.safe_dump(self.config, sort_keys=False, default_flow_style=None, width=100)


def csv(rows):
    return pd.DataFrame(rows).to_csv(index=False)


def matrix_csv(labels, entry):
    return pd.DataFrame({b: {a: entry(a, b) for a in labels} for b in labels}).to_csv()


class Draft:
    """A config that is being drawn. Each `add_` method draws one part of it."""

    def __init__(self, random, features):
        self.random, self.features = random, features
        self.files, self.parameters, self.transitions, self.dimensions = {}, {}, {}, {}
        self.model = {"compartments": [], "transitions": self.transitions}
        self.config = {"model": self.model, "parameters": self.parameters}

    def has(self, feature):
        return feature in self.features

    def chance(self, probability=0.5):
        return self.random.random() < probability

    def pick(self, *options):
        return self.random.choice(options)

    def some(self, options, least=1):
        """At least so many of the options, in their order."""
        chosen = self.random.sample(list(options), self.random.randint(least, len(options)))
        return [option for option in options if option in chosen]

    def number(self, low, high):
        return float(f"{self.random.uniform(low, high):.3g}")

    def days(self, count):
        """Distinct days inside the span, in order, often those of rows or of other events."""
        weights = [
            1 + 3 * (day % self.step == 0) + 8 * (day in self.busy) for day in range(self.span)
        ]
        chosen = set()
        while len(chosen) < count:
            chosen.update(self.random.choices(range(1, self.span), weights[1:]))
        self.busy |= chosen
        return sorted(chosen)

    def on_clock(self, day):
        return self.start + (datetime.timedelta(days=day) if self.dated else day)

    def time(self, day):
        """A day as a date or a number, which may fall half a day earlier."""
        if self.dated and self.chance(0.7):
            return self.on_clock(day)
        return (0 if self.dated else self.start) + day - (0.5 if self.chance(0.15) else 0)

    def add_input(self, name, text, **keys):
        self.files[f"{name}.csv"] = text
        self.config.setdefault("inputs", {})[name] = {"path": f"{name}.csv", **keys}
        return name

    def strata(self, dimensions):
        labels = itertools.product(*(self.dimensions[name] for name in dimensions))
        return [dict(zip(dimensions, stratum, strict=True)) for stratum in labels]

    def table(self, name, low, high, dimensions):
        rows = [{**stratum, name: self.number(low, high)} for stratum in self.strata(dimensions)]
        self.random.shuffle(rows)
        return self.add_input(name, csv(rows), by={column: column for column in dimensions})

    def series(self, name, low, high):
        """An input that varies in time, with a column `other` for a scenario to turn to."""
        by = self.some(self.dimensions, least=0)
        keys = {"time": "day", "value": "usual", "shape": self.pick("steps", "linear")}
        keys["absent"] = "missing"
        days = [0, 0, 0]
        while len(set(np.diff(days))) < 3:  # Even rows would be read as periods.
            days = [0, *self.days(2), self.span]
        if self.dated and keys["shape"] == "steps" and self.chance():
            keys["dated_by"] = self.pick("start", "end")
            days = range(self.pick(0, 1, 2), self.span + 7, 7)
        if by:
            keys["by"] = {column: column for column in by}
        rows = [
            {"day": self.on_clock(day), **stratum}
            | {column: self.number(low, high) for column in ("usual", "other")}
            for day in days
            for stratum in self.strata(by)
        ]
        return self.add_input(name, csv(rows), **keys)

    def matrix(self, name, dimension, diagonal):
        labels = self.random.sample(self.dimensions[dimension], len(self.dimensions[dimension]))
        text = matrix_csv(labels, lambda a, b: diagonal if a == b else self.number(0.05, 0.4))
        return self.add_input(name, text, matrix=dimension)

    def by_stratum(self, values):
        """The keys `by` and `values`, with `values()` for each label of one dimension."""
        dimension = self.pick(*self.dimensions)
        by_label = {label: values() for label in self.dimensions[dimension]}
        return {"by": dimension, "values": self.pick(by_label, list(by_label.values()))}

    def shape(self, low, high):
        spec = {"shape": self.pick("steps", "linear")}
        if self.has("phases") and self.chance(0.3):
            spec, knots = {"shape": "phases"}, len(self.config["phases"])
        elif self.chance():
            spec["every"] = self.pick(5, 7)
            knots = len(range(0, self.span, spec["every"]))
        else:
            spec["at"] = [self.on_clock(0), *map(self.time, self.days(self.pick(1, 2)))]
            knots = len(spec["at"])

        def values():
            return [self.number(low, high) for _ in range(knots)]

        if self.dimensions and self.chance(0.3):
            return spec | self.by_stratum(values)
        return spec | {"values": values()}

    def switch(self, low, high):
        [day] = self.days(1)
        when = self.on_clock(day) if self.dated and self.chance() else day
        test = self.pick("<", ">=")
        return f"ifelse(t {test} {when}, {self.number(low, high)}, {self.number(low, high)})"

    def add_parameter(self, name, low, high):
        """A parameter between two bounds, which is constant or varies in any way."""
        if self.has("shapes") and self.chance(0.4):
            value = self.shape(low, high) if self.chance(0.7) else self.switch(low, high)
        elif self.dimensions and self.chance(0.3):
            value = self.by_stratum(lambda: self.number(low, high))
        else:
            value = self.number(low, high)
        self.parameters[name] = value
        return name

    def count(self, low, high):
        count = self.random.randint(low, high)
        if self.dimensions and self.chance(0.3):
            dimension = self.pick(*self.dimensions)
            return f'{count} * ({dimension} == "{self.pick(*self.dimensions[dimension])}")'
        return count

    def add_clock(self):
        self.dated, self.busy = self.chance(), set()
        first_date = datetime.date(2024, 2, 10) + datetime.timedelta(days=self.random.randrange(7))
        self.start = first_date if self.dated else self.pick(0, 0, 10)
        self.step = self.pick(1, 1, 2, 7)
        self.span = 28 if self.step == 7 else self.pick(16, 20, 24)
        time = {"start": self.start, "end": self.on_clock(self.span), "step": self.step}
        self.config["time"] = time
        if self.has("phases"):
            starts = {
                f"phase{i}": {"start": self.time(day)} for i, day in enumerate(self.days(2), 2)
            }
            if self.chance():
                starts.popitem()
            self.config["phases"] = {"phase1": {}, **starts}

    def add_solver(self):
        """A fixed step is always given, or else its length would follow the rates."""
        if self.has("fit"):
            solver = {"method": self.pick("rk4", "euler"), "dt": self.pick(0.1, 0.25, 0.5)}
        else:
            solver = self.pick({}, {"method": "rk45"}, {"method": "rk4"}, {"method": "euler"})
            if solver.get("method") in ("rk4", "euler"):
                solver["dt"] = self.pick(0.25, 0.5)
        self.config["solver"] = solver

    def add_population(self):
        if not self.has("dimensions"):
            self.config["population"] = self.pick(5000, 20_000)
            return
        labels = {"age": ["young", "middle", "old"][: self.pick(2, 3)], "region": ["west", "east"]}
        self.dimensions |= {name: labels[name] for name in self.some(labels)}
        self.config |= {"dimensions": self.dimensions, "population": "people"}
        if len(self.dimensions) > 1 or self.has("inputs"):
            self.table("people", 3000, 9000, list(self.dimensions))
        else:
            self.parameters["people"] = self.by_stratum(lambda: self.random.randint(3000, 9000))

    def add_transition(self, name, source, target, per_person):
        spec = {"from": source, "to": target} if target else {"from": source}
        rate = {"rate": f"{per_person} * {source}"} if self.chance() else {"per_person": per_person}
        self.transitions[name] = spec | rate

    def add_compartments(self):
        optional = {"E": self.chance(), "V": self.chance(0.6), "D": self.chance(0.3)}
        self.compartments = [name for name in "SEIRVD" if optional.get(name, True)]
        self.model["compartments"] = self.compartments
        self.living = [name for name in self.compartments if name != "D"]
        self.entry = "E" if optional["E"] else "I"
        self.config["initial"] = {}
        if not self.has("variants") or self.chance(0.2):
            self.config["initial"][self.pick(self.entry, "I")] = self.count(20, 90)
        for name in self.living:
            if name in "RV" and self.chance(0.3):
                self.config["initial"][name] = self.count(200, 900)
        for name, (low, high) in CHANGEABLE.items():
            self.add_parameter(name, low, high)
        if self.chance(0.15):
            self.parameters["beta"] = f"{self.number(1.5, 3)} * gamma"

    def prevalence(self):
        """The share of contacts that are with someone infectious."""
        infectious = f"(I + {self.number(0.2, 0.6)} * E)" if self.entry == "E" else "I"
        infectious = self.pick("I", "I", infectious)
        share = f"{infectious} / {self.pick('N', 'N', '(' + ' + '.join(self.living) + ')')}"
        if self.dimensions and self.has("inputs"):
            for dimension in self.some(self.dimensions):
                share = f"mix({self.matrix(f'{dimension}_contacts', dimension, 0.7)}, {share})"
        elif self.dimensions and self.chance():
            over = self.pick("", *(f", {name}" for name in self.dimensions))
            share = f"sum({infectious}{over}) / sum(N{over})"
        elif self.has("nonlinear") and self.chance(0.3):
            self.model["infected"] = [name for name in self.compartments if name in "EI"]
            share = f"min(I, {self.random.randint(50, 300)}) / N"
        return share

    def add_policy(self):
        """A closure that follows the share who are infectious, in each stratum or in all."""
        share, limit = self.pick("I / N", "sum(I) / sum(N)"), self.number(0.004, 0.025)
        policy = {"when": f"{share} > {limit}"}
        policy |= self.pick({}, {"until": f"{share} < {limit} * 0.7"}, {"lasts": self.number(2, 6)})
        if self.chance(0.3):
            policy["delay"] = self.number(0.5, 3)
        if self.chance(0.3):
            policy["times"] = self.pick(1, 2)
        self.config["policies"] = {"closure": policy}
        return "closure"

    def add_outcomes(self):
        first, last = (day + (0 if self.dated else self.start) for day in self.days(2))
        spans = "", f", from={first}", f", to={last}", f", from={first}, to={last}"
        totalled = ["I", "infection", "rho * infection", *["closure"] * self.has("policies")]
        self.config["outcomes"] = {
            "burden": f"total({self.pick(*totalled)}{self.pick(*spans)})",
            "cost": f"total({self.pick(*totalled)}, discount=0.5)",
            "most": f"peak(I{self.pick(*spans)})",
            "left": f"final(S{self.pick(*spans)})",
        }

    def add_infection(self):
        factors = ["beta"]
        if self.has("inputs") and self.chance(0.7):
            factors.append(self.series("mobility", 0.6, 1.3))
        if self.has("shapes") and self.chance(0.3):
            weekdays = {"shape": "weekdays", "values": [self.number(0.7, 1.3) for _ in range(7)]}
            self.parameters["season"] = self.pick(weekdays, "1 + 0.3 * cos(2 * pi * t / 20)")
            factors.append("season")
        if self.has("nonlinear") and self.chance():
            factors.append(f"exp(-{self.number(1, 5)} * I / N)")
        if self.has("policies"):
            factors.append(f"(1 - {self.number(0.4, 0.9)} * {self.add_policy()})")
        contacts = self.prevalence()
        if self.has("renewal") and not self.has("variants"):
            # Each delay is a whole number of any step, so that the interpreter has it exactly.
            delay = self.pick("2", "1.5", "[0, 0.3, 0.7]")
            self.model["infected"] = [name for name in self.compartments if name in "EI"]
            contacts = f"({contacts} + {self.number(0.3, 1.5)} * delayed(infection, {delay}) / N)"
        force = " * ".join([*factors, contacts])
        imported = f"({force} + {self.number(0.0005, 0.003)})"
        self.add_transition("infection", "S", self.entry, imported if self.chance(0.2) else force)
        if "V" in self.compartments and self.chance():
            leak = self.add_parameter("leak", 0.2, 0.6)
            self.add_transition("breakthrough", "V", self.entry, f"{leak} * {force}")

    def add_course(self):
        """The transitions that follow infection."""
        if self.entry == "E":
            self.add_transition("onset", "E", "I", self.add_parameter("sigma", 0.2, 0.45))
        self.add_transition("recovery", "I", "R", "gamma")
        if self.has("nonlinear") and self.chance(0.3):
            self.parameters["gamma"] = f"{self.number(0.1, 0.2)} + 0.2 * I / N"
        if self.has("nonlinear") and self.chance(0.3):
            rate = f"min({self.random.randint(3, 20)}, 0.1 * I)"
            self.transitions["treatment"] = {"from": "I", "to": "R", "rate": rate}
        if "D" in self.compartments:
            self.add_transition("fatality", "I", "D", self.number(0.01, 0.05))
            if len(self.dimensions) == 2 and self.chance():
                self.model["by"] = {"D": [self.pick(*self.dimensions)]}
        if self.chance(0.4):
            self.add_transition("waning", "R", "S", self.number(0.02, 0.1))

    def add_other_flows(self):
        protected = "V" if "V" in self.compartments else "R"
        if protected == "V" or self.chance(0.3):
            self.add_transition("vaccination", "S", protected, self.number(0.005, 0.03))
            if self.has("inputs") and self.chance(0.4):
                share = " * N / sum(N)" if self.dimensions else ""
                rate = f"min({self.series('doses', 10, 80)}{share}, 0.2 * S)"
                self.transitions["vaccination"] = {"from": "S", "to": protected, "rate": rate}
        if protected == "V" and self.chance(0.7):
            self.add_transition("lapse", "V", "S", self.number(0.03, 0.1))
        if self.chance(0.25):
            self.transitions["arrival"] = {
                "to": self.pick("S", self.entry),
                "rate": self.count(1, 6),
            }
        if self.has("lists"):
            mortality = self.add_parameter("mu", 0.003, 0.02)
            self.transitions["death"] = {"from": self.some(self.living, 2), "per_person": mortality}
            if "D" in self.compartments and self.chance(0.3):
                self.transitions["death"]["to"] = "D"
        for dimension in (
            self.some(self.dimensions) if self.has("moves") and self.dimensions else []
        ):
            route = {"along": dimension}
            if self.has("inputs") and self.chance():
                route = {"across": self.matrix(f"{dimension}_routes", dimension, 0)}
            sources = self.some(self.living, 2) if self.chance(0.7) else self.pick(*self.living)
            move = {"from": sources, **route, "per_person": self.number(0.01, 0.06)}
            self.transitions[f"{dimension}_move"] = move

    def add_stages(self):
        chosen = self.some(compartments_with_a_stay(self.config))[-2:]
        self.model["stages"] = {name: self.pick(2, 2, 3) for name in chosen}

    def change(self, name, written=None):
        """A new formula for a parameter: a value, or a multiple of its value so far."""
        if self.chance(0.4):
            return self.number(*CHANGEABLE[name])
        return f"{self.number(0.5, 1.15)} * {written or name}"

    def changes(self):
        """New formulas for one or two parameters, or for one variant's copy of them."""
        changes = {}
        for name in self.random.sample(list(CHANGEABLE), self.pick(1, 1, 2)):
            written = name
            if self.has("variants") and self.chance(0.3):
                written = f"{name}_{self.pick(*self.config['variants'])}"
            changes[written] = self.change(name, written)
        return changes

    def add_variants(self):
        variants = self.config["variants"] = {}
        for name in "abc"[: self.pick(2, 2, 2, 3)]:
            count = self.count(10, 60)
            variants[name] = {"initial": self.pick(count, count, {"I": count})}
            if name != "a":
                changed = [parameter for parameter in CHANGEABLE if self.chance(0.4)]
                variants[name] |= {parameter: self.change(parameter) for parameter in changed}
                if self.chance():
                    variants[name]["introduced"] = self.time(*self.days(1))
        plain = "infected" not in self.model and "to" not in self.transitions.get("death", {})
        if not plain or self.chance():
            copied = ["E", "I", *self.some("RD", least=0)]
            self.model["by_variant"] = [name for name in self.compartments if name in copied]

    def add_phase_formulas(self):
        for phase in list(self.config["phases"].values())[1:]:
            phase["parameters"] = self.changes()
            if self.chance(0.3):
                name = self.pick(*phase["parameters"])
                phase["parameters"][name] = f"{phase['parameters'][name]} * exp(-0.03 * since)"
                phase["clock"] = "since"

    def pulse(self):
        source, target = self.random.sample(self.living, 2)
        pulse = {"at": self.time(*self.days(1)), "from": source, "to": target}
        if source == "S" and self.chance():
            del pulse["from"]
        if self.chance():
            pulse["share"] = self.number(0.05, 0.5)
        else:
            pulse["count"] = self.count(5, 60) if self.chance() else self.count(200, 1500)
        if self.chance(0.3):
            pulse["every"] = self.pick(4, 6, "week")
        return pulse

    def seen(self):
        """An expression of counts or a compartment, in proportion to `rho`."""
        single = [name for name, spec in self.transitions.items() if spec.get("from") in ("E", "I")]
        count = self.pick("infection", "infection", *single)
        if self.has("delays"):
            delay = self.pick("2", "3.5", "[0.2, 0.5, 0.3]", "gamma(4, 1.2)", "lognormal(1, 0.4)")
            return f"rho * delayed({count}, {delay})"
        return "rho * " + self.pick(count, count, count, f"cumsum({count})", "I")

    def add_derived(self):
        factors = [self.seen()]
        if self.has("inputs") and self.chance(0.4):
            factors.append(self.series("testing", 0.5, 1))
        derived = self.config["derived"] = {"seen": " * ".join(factors)}
        if self.chance():
            derived["immune"] = f"{self.switch(0.5, 1)} * R / N"
        if self.dimensions and self.chance():
            derived["everywhere"] = f"sum({self.pick('I', *self.transitions)})"

    def edit(self):
        """A scenario's change to something other than a parameter."""
        pulse, own = self.pulse(), self.config.get("introductions", [])
        replaces = any(each["to"] == pulse["to"] for each in own)  # A new kind comes beside them.
        edits = [{"introductions": [pulse] if replaces else [*own, pulse]}]
        edits.append({"initial.R": self.count(100, 900)})
        edits.append({"model.stages.I": self.pick(2, 3)})
        for name, spec in self.config.get("inputs", {}).items():
            edits += [{f"inputs.{name}.value": "other"}] if "time" in spec else []
        if self.has("variants"):
            edits.append({"variants.b.introduced": self.time(*self.days(1))})
        return self.pick(*edits)

    def add_scenarios(self, only_parameters):
        scenario = {}
        if only_parameters or self.chance(0.8):
            scenario = {f"parameters.{name}": new for name, new in self.changes().items()}
        if only_parameters and self.has("delays"):
            # A forecast refuses to change one variant's factor of a delayed count.
            scenario = {
                re.sub(r"rho_\w", "rho", key): re.sub(r"rho_\w", "rho", new)
                if isinstance(new, str)
                else new
                for key, new in scenario.items()
            }
        if not only_parameters and (not scenario or self.chance(0.3)):
            scenario |= self.edit()
        self.config["scenarios"] = {"usual": {}, "changed": scenario}

    def add_fit(self):
        """What a fit at fixed values needs, but for the data, which end at `fit.until`."""
        means = {"cases": self.pick("seen", self.seen())}
        if self.chance(0.4):
            means["ill"] = self.pick("I", "rho * I", "0.1 * R")
        by = self.chance() and list(self.dimensions)
        self.config["observe"] = {}
        for name, mean in means.items():
            mean = f"sum({mean})" if self.dimensions and not by else mean
            noise = self.pick("poisson({})", "negbin({}, 12)", "normal({}, 20)")
            self.config["observe"][name] = noise.format(f"{mean} + background")
        self.parameters["background"] = self.number(0.5, 2)
        constants = [name for name, value in self.parameters.items() if isinstance(value, float)]
        self.config["priors"] = {self.pick(*constants): "lognormal(-1, 1)"}
        self.config["data"] = {"path": "data.csv", "time": "day"}
        if by:
            self.config["data"]["by"] = {column: column for column in by}
        rows = self.span // self.step
        until = self.on_clock(self.step * self.random.randint(rows // 2, rows - 1))
        self.config["fit"] = {"method": "evaluate", "until": until}
        for spec in self.config.get("inputs", {}).values():
            if "time" in spec:
                spec["known_ahead"] = True

    def finish(self):
        self.add_clock()
        self.add_solver()
        self.add_population()
        self.add_compartments()
        self.add_infection()
        self.add_course()
        self.add_other_flows()
        if self.has("stages"):
            self.add_stages()
        if self.has("variants"):
            self.add_variants()
        if self.has("phases"):
            self.add_phase_formulas()
        if self.has("pulses"):
            self.config["introductions"] = [self.pulse() for _ in range(self.pick(1, 2, 3))]
        self.add_derived()
        if self.has("outcomes"):
            self.add_outcomes()
        if self.has("scenarios"):
            # In a forecast a scenario begins at the origin, too late for most other keys.
            self.add_scenarios(only_parameters=self.has("fit"))
        if self.has("fit"):
            self.add_fit()
        return Case({key: value for key, value in self.config.items() if value}, self.files)


def compartments_with_a_stay(config):
    """Those that a transition other than infection leaves, so that they can have stages."""
    sources = [
        spec["from"]
        for name, spec in config["model"]["transitions"].items()
        if name in ("onset", "recovery", "waning", "lapse")
    ]
    return [name for name in config["model"]["compartments"] if name in sources]


@st.composite
def cases(draw, having=(), lacking=()):
    """Configs that have some features, lack others, and have each of the rest by chance."""
    random = draw(st.randoms(use_true_random=True))
    random.seed(f"{random.random()} {having} {lacking}")  # Or all tests would begin alike.
    density = random.choice([0.3, 0.5, 0.7])
    features = {feature for feature in FEATURES if random.random() < density}
    features -= {"variants"} if "renewal" in having else set()
    return Draft(random, (features | set(having)) - set(lacking)).finish()
