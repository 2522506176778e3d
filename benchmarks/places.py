"""Many places: the time to check their data, and the memory to forecast them."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import RELEASE, command, unpack_release

CONFIG = """
dimensions: {place: {from: data}}
model: sir
population: people
time: {start: 2024-01-01, end: 2024-03-29}
initial: {I: 50}
parameters: {beta: {by: place, values: 0.25}, people: {by: place, values: 200_000}, gamma: 0.2, size: 20}
priors: {beta: "lognormal(-1.4, 0.3)", size: "lognormal(3, 1)"}
data: {path: cases.csv, time: date, by: {place: place}, series: {cases: cases}}
observe: {cases: "negbin(infection, size)"}
seed: 1
"""


def write_places(folder, count, days=89):
    """A config, and made-up daily cases that grow at a rate of each place's own."""
    rng, dates = np.random.default_rng(1), pd.date_range("2024-01-01", periods=days)
    means = 12 * np.exp(np.outer(rng.uniform(0, 0.04, count), np.arange(days)))
    rows = pd.MultiIndex.from_product(
        [[f"p{i}" for i in range(count)], dates], names=["place", "date"]
    )
    cases = rng.negative_binomial(20, 20 / (20 + means))
    pd.DataFrame({"cases": cases.ravel()}, rows).to_csv(Path(folder, "cases.csv"))
    Path(folder, "places.yaml").write_text(
        CONFIG.replace("{from: data}", str(list(rows.unique("place"))))
    )
    return Path(folder, "places.yaml")


def measure():
    with tempfile.TemporaryDirectory() as name:
        folder, packages = Path(name), {"now": None}
        if unpack_release(folder / "release"):
            packages[RELEASE] = folder / "release"
        for label, package in packages.items():
            run = partial(command, package=package)
            checking = "check", write_places(folder, 3000), "--set=fit.draws=50"
            run(*checking)
            yield f"`epi check`, 3,000 places by 89 days, {label}", run(*checking)
            run(
                "fit",
                write_places(folder, 30),
                "--set=fit.draws=250",
                "--out",
                folder / label,
                "--no-plots",
            )
            forecasting = "predict", folder / label, "--set=predict.horizon=365"
            run(*forecasting)
            yield f"A year's forecast of 30 places from 1,000 draws, {label}", run(*forecasting)
