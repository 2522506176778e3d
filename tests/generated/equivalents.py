"""Edits that turn a config into another with the same results."""

import copy
import re

from generated.setting import parameter_changes, with_keys
from generated.strategies import CHANGEABLE, Case, compartments_with_a_stay, matrix_csv


def formulas_of_phases(config):
    return [phase.get("parameters", {}) for phase in config.get("phases", {}).values()]


def drop_idle_clocks(config):
    for phase in config.get("phases", {}).values():
        if "since" not in str(phase.get("parameters")):
            phase.pop("clock", None)


def with_identical_variants(case):
    """The config without whatever sets one variant's parameters apart."""
    config = copy.deepcopy(case.config)
    for variant, spec in config["variants"].items():
        for name in CHANGEABLE:
            spec.pop(name, None)
            for formulas in formulas_of_phases(config):
                formulas.pop(f"{name}_{variant}", None)
    drop_idle_clocks(config)
    return Case(config, case.files)


def without_variants(case):
    """The config with its variants' first cases as initial cases and introductions."""
    config = copy.deepcopy(case.config)
    config["model"].pop("by_variant", None)
    initial = config.setdefault("initial", {})
    for spec in config.pop("variants").values():
        counts = spec["initial"]
        if not isinstance(counts, dict):
            counts = {config["model"]["transitions"]["infection"]["to"]: counts}
        for name, count in counts.items():
            if "introduced" in spec:
                pulse = {"at": spec["introduced"], "to": name, "count": count}
                config.setdefault("introductions", []).append(pulse)
            else:
                initial[name] = f"{initial.get(name, 0)} + {count}"
    return Case(config, case.files)


def with_single_stages(case):
    """The config with one stage for each compartment that could have stages and has none."""
    stages = dict.fromkeys(compartments_with_a_stay(case.config), 1)
    stages |= case.config["model"].get("stages", {})
    return Case(with_keys(case.config, {"model.stages": stages}), case.files)


def in_equal_strata(case):
    """The population twice over, in strata that mix and that swap people evenly."""
    labels = ["north", "south"]
    config = with_keys(
        case.config,
        {
            "dimensions.place": labels,
            "population": "people",
            "parameters.people": {"by": "place", "values": [case.config["population"]] * 2},
            "inputs.routes": {"path": "routes.csv", "matrix": "place"},
        },
    )
    transitions = config["model"]["transitions"]
    infection = transitions["infection"]
    key = "rate" if "rate" in infection else "per_person"
    infection[key] = infection[key].replace("* I / N", "* mix(routes, I / N)")
    for each in transitions.values():  # Twice the people get twice the doses.
        for key in each.keys() & {"rate", "per_person"}:
            if isinstance(each[key], str):
                each[key] = each[key].replace("doses", "(2 * doses * N / sum(N))")
    everyone = list(config["model"]["compartments"])
    transitions["travel"] = {"from": everyone, "across": "routes", "per_person": 0.05}
    routes = matrix_csv(labels, lambda a, b: float(a != b))
    return Case(config, case.files | {"routes.csv": routes})


def knows_no_calendar(case):
    """Whether nothing in a case means real days: no date, weekday or season, and no column of days."""
    config = case.config
    has_series = any("time" in spec for spec in config.get("inputs", {}).values())
    names_the_calendar = re.search(r"datetime|weekdays|yearly|'(week|month|year)'", repr(config))
    return not (has_series or names_the_calendar)


def for_all_variants(scenario):
    """A scenario whose changes to one variant's parameter are to that of all."""
    suffix = re.compile(rf"\b({'|'.join(CHANGEABLE)})_[a-z]\b")
    return {
        suffix.sub(r"\1", key): suffix.sub(r"\1", new) if isinstance(new, str) else new
        for key, new in scenario.items()
    }


def edited(case, scenario):
    """The config with a scenario written into it."""
    edits = {key: new for key, new in scenario.items() if not key.startswith("parameters.")}
    config = with_keys(case.config, edits)
    del config["scenarios"]
    changes = parameter_changes(scenario)
    for name, value in changes.items():
        if not isinstance(value, str):
            replace_parameter(config, name, value)
    for name, formula in changes.items():
        if isinstance(formula, str):
            replace_uses(config, name, formula)
    return Case(config, case.files)


def replace_parameter(config, name, value):
    """Give a parameter one value, in every variant and phase."""
    config["parameters"][name] = value
    variants = config.get("variants", {})
    for formulas in *variants.values(), *formulas_of_phases(config):
        for written in name, *(f"{name}_{variant}" for variant in variants):
            formulas.pop(written, None)
    drop_idle_clocks(config)


def replace_uses(config, name, formula):
    """Put a formula wherever a rate, a derived value or another parameter uses a parameter."""
    sections = [*config["model"]["transitions"].values(), config["derived"], config["parameters"]]
    for section in sections:
        for key, text in section.items():
            if isinstance(text, str):
                section[key] = re.sub(rf"\b{name}\b(?!\()", f"({formula})", text)
