"""Running a case through the public API, and comparing what it reports."""

import datetime
import itertools
import tempfile
from pathlib import Path

import numpy as np
from generated.strategies import Case, csv

import epi_cli

TOLERANCE = 2e-5
"""Of a series' peak. Two adaptive solvers at 1e-8 a step differ by less, also past a kink."""
DELAY_TOLERANCE = 5e-3
"""The accuracy that the manual gives for delays."""
OUTCOME_TOLERANCE = 2e-3
"""Twice that which it gives for outcomes, since the interpreter's own sums are over a grid too."""


def run(command, case, overrides=()):
    """Write a case into a new folder, and run `simulate` or `fit` on it."""
    folder = Path(tempfile.mkdtemp(dir=Path.cwd()))
    for name, text in {"epi.yaml": case.as_yaml(), **case.files}.items():
        (folder / name).write_text(text)
    return command(folder / "epi.yaml", overrides, seed=1, jobs=1, out=folder / "run", plots=False)


def simulated(case, overrides=(), scenario="base"):
    return Reported(run(epi_cli.simulate, case, overrides).trajectories, case, scenario)


def with_data(case, path, values):
    """The case with a data file, from each series' values as (row, *strata) from the second row."""
    start, by = case.config["time"]["start"], case.config["data"].get("by", {})
    rows = []
    for row, day in enumerate(path.days[1:].tolist()):
        time = start + (datetime.timedelta(days=day) if isinstance(start, datetime.date) else day)
        for stratum, labels in enumerate(itertools.product(*map(path.setting.dimensions.get, by))):
            cells = {name: int(series[row].flat[stratum]) for name, series in values.items()}
            rows.append({"day": time, **dict(zip(by, labels, strict=True)), **cells})
    return Case(case.config, case.files | {"data.csv": csv(rows)})


def tolerance(case, name):
    """How far a derived or observed series may be off, as a share of its size."""
    formulas = case.config["derived"] | case.config.get("observe", {})
    formula = formulas.get(name, "")
    delayed = "delayed" in formula or ("seen" in formula and "delayed" in formulas["seen"])
    return DELAY_TOLERANCE if delayed else TOLERANCE


class Reported:
    """One scenario's rows of a table of results, as arrays of (row, *strata) by name."""

    def __init__(self, table, case, scenario="base"):
        self.case = case
        table = table[table["scenario"] == scenario]
        assert len(table), f"the results lack the scenario {scenario}"
        time = case.config["time"]
        start = 0 if isinstance(time["start"], datetime.date) else time["start"]
        times = np.unique(table["time"])
        self.rows = np.rint((times - start) / time["step"]).astype(int)
        np.testing.assert_allclose(times, start + self.rows * time["step"])

        dimensions = case.config.get("dimensions", {})
        index = np.zeros((3, len(table)), dtype=int)
        index[0] = np.searchsorted(times, table["time"])
        labelled = np.zeros(len(table), dtype=bool)
        for axis, (dimension, labels) in enumerate(dimensions.items(), 1):
            index[axis] = [labels.index(x) if x in labels else 0 for x in table[dimension]]
            labelled |= table[dimension].isin(labels).to_numpy()
        self.series = {}
        variables, means = table["variable"].to_numpy(), table["mean"].to_numpy()
        for name in dict.fromkeys(variables):
            strata, totals = (variables == name) & labelled, (variables == name) & ~labelled
            parts = {name: strata, f"total {name}": totals} if strata.any() else {name: totals}
            for label, rows in parts.items():
                if rows.any():
                    values = np.full((len(times), *index[1:, rows].max(axis=1) + 1), np.nan)
                    values[tuple(index[:, rows])] = means[rows]
                    self.series[label] = values

    def get(self, name):
        """A series, or failing that the sum of the variants' copies of it."""
        if name in self.series:
            return self.series[name]
        copies = [f"{name}_{variant}" for variant in self.case.config.get("variants", {})]
        assert copies, f"the results lack {name}"
        assert set(copies) <= set(self.series), f"the results lack {name}"
        return sum(self.series[copy] for copy in copies)

    def written(self):
        """The series that the config names: compartments, transitions and derived values."""
        return {name: self.get(name) for name in written_names(self.case)}

    def assert_matches(self, expected, what):
        """Compare with series that have every row of the span, and report the earliest gaps."""
        assert expected
        gaps = []
        for name, series in expected.items():
            found, wanted = np.broadcast_arrays(self.get(name), series[self.rows])
            allowed = 1e-6 + tolerance(self.case, name.split("_")[0]) * np.abs(series).max()
            if len(wrong := np.argwhere(~(np.abs(found - wanted) <= allowed))):
                first = tuple(wrong[0])
                gaps.append((self.rows[first[0]], name, found[first], wanted[first]))
        gaps.sort(key=lambda gap: gap[0])
        lines = [f"{name} in row {row} is {x:.7g}, not {y:.7g}" for row, name, x, y in gaps[:4]]
        assert not gaps, f"{what}: {len(gaps)} of {len(expected)} series differ; " + "; ".join(
            lines
        )


def assert_outcomes(run, case, path, scenario="base"):
    """The run's outcomes are the interpreter's, by stratum and for all together."""
    table, dimensions = run.table("outcomes.csv"), case.config.get("dimensions", {})
    table = table[(table["scenario"] == scenario) & (table["path"] == 0)]
    is_total = (table[list(dimensions)] == "").all(axis=1)
    for name, text in case.config["outcomes"].items():
        expected = path.outcome(text)
        allowed = 1e-6 + OUTCOME_TOLERANCE * expected.max()
        [total] = table.loc[is_total, name]
        assert abs(total - path.outcome(text, in_all=True).item()) <= allowed * expected.size, text
        strata = table[~is_total].dropna(subset=name)
        assert (
            len(strata) == expected.size
            or (expected.size == 1 and "closure" in text)
            or not dimensions
        )
        for _, row in strata.iterrows():
            index = [labels.index(row[dimension]) for dimension, labels in dimensions.items()]
            assert (
                abs(
                    row[name]
                    - expected.item(*np.minimum([*index, 0][:2], np.array(expected.shape) - 1))
                )
                <= allowed
            ), text


def written_names(case):
    model = case.config["model"]
    return [*model["compartments"], *model["transitions"], *case.config["derived"]]
