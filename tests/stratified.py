"""Models with dimensions that tests share, with the files that they read."""

from pathlib import Path

import numpy as np
import pandas as pd
from support import inline

AGES = ["0-19", "20-64", "65+"]
PEOPLE = [2000.0, 5000.0, 3000.0]
CONTACTS = np.array([[6.0, 3.0, 0.5], [1.2, 7.0, 1.0], [0.4, 2.0, 2.5]])

BY_AGE = {
    "dimensions": {"age": AGES},
    "inputs": {
        "people": {"path": "people.csv", "by": {"age": "age"}},
        "contacts": {"path": "contacts.csv", "matrix": "age"},
    },
    "model": inline(
        "S I R",
        infection=("S", "I", "beta * S * mix(contacts, I / N)"),
        recovery=("I", "R", "gamma * I"),
    ),
    "population": "people",
    "time": {"start": "2021-01-03", "end": "2021-03-14"},
    "initial": {"I": 10},
    "parameters": {"beta": 0.05, "gamma": 0.25},
    "seed": 1,
}

# The same, to be fitted to cases that it simulates by week.
BY_AGE_FIT = BY_AGE | {
    "time": BY_AGE["time"] | {"step": 7},
    "parameters": BY_AGE["parameters"] | {"found": {"by": "age", "values": [0.2, 0.4, 0.6]}},
    "priors": {"beta": "lognormal(-3, 0.5)", "found": "uniform(0, 1)"},
    "data": {"simulate": True},
    "observe": {"cases": "poisson(found * infection)"},
    "fit": {"draws": 300, "warmup": 300, "chains": 2},
}

# And to cases.csv.
BY_AGE_FILE = BY_AGE_FIT | {"data": {"path": "cases.csv", "by": {"age": "age"}}}


def write_matrix(name, values, labels):
    pd.DataFrame(values, labels, labels).to_csv(name)


def write_by_stratum(name, values, **labels):
    """A long table with a column for each dimension, and one called as the file is."""
    strata = pd.MultiIndex.from_product(labels.values(), names=list(labels))
    pd.DataFrame({Path(name).stem: np.ravel(values)}, strata).to_csv(name)


def write_age_files():
    write_by_stratum("people.csv", PEOPLE, age=AGES)
    write_matrix("contacts.csv", CONTACTS, AGES)


def weekly_cases(ages=AGES, weeks=8):
    """A table of made-up cases, in which the k-th age has 10 k + w in week w."""
    dates = pd.date_range("2021-01-10", periods=weeks, freq="7D").strftime("%Y-%m-%d")
    rows = [(day, age, 10 * k + w) for w, day in enumerate(dates) for k, age in enumerate(ages, 1)]
    return pd.DataFrame(rows, columns=["date", "age", "cases"])


def array_of(paths, name):
    """A family's values from `support.paths`, as (paths, times, strata)."""
    return np.stack([own for key, own in paths.items() if key.partition("[")[0] == name], axis=-1)
