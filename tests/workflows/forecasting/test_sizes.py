"""Forecasts too large to hold whole."""

import numpy as np
import pytest
from support import write

import epi_cli
from epi_cli.analysis import bands
from epi_cli.errors import InputError
from epi_cli.forecasting import sizes

CONFIG = {
    "dimensions": {"place": ["a", "b"]},
    "model": "sir",
    "population": "people",
    "time": {"end": 30},
    "initial": {"I": 20},
    "parameters": {"people": {"by": "place", "values": 20_000}, "beta": 0.3, "gamma": 0.2},
    "priors": {"beta": "lognormal(-1.2, 0.3)"},
    "data": {"simulate": True},
    "observe": {"cases": "poisson(infection)"},
    "fit": {"method": "laplace"},
    "seed": 1,
}


def test_a_large_forecast_keeps_every_path_of_its_series_and_the_first_of_the_rest(monkeypatch):
    fit = epi_cli.fit(write(CONFIG), plots=False)
    whole = epi_cli.predict(fit.folder, jobs=1, plots=False)
    monkeypatch.setattr(bands, "MAX_QUANTILE_VALUES", 50_000)
    cut = epi_cli.predict(fit.folder, jobs=2, plots=False)
    assert cut.paths.equals(whole.paths)
    assert cut.table("quantiles.csv").equals(whole.table("quantiles.csv"))
    some, every = (run.table("forecast.csv").query("variable == 'I'") for run in (cut, whole))
    gaps = np.abs(some["mean"] - every["mean"]) / every["sd"]
    assert 0 < gaps.max() < 4 / np.sqrt(bands.WANTED_QUANTILE_PATHS)


def test_a_forecast_that_cannot_fit_in_memory_is_refused_before_the_fit(monkeypatch, tmp_path):
    monkeypatch.setattr(sizes, "MOST_HELD_VALUES", 1_000_000)
    with pytest.raises(InputError, match="the paths of this forecast would take"):
        epi_cli.predict(write(CONFIG), ["predict.horizon=600"], out=tmp_path / "run", plots=False)
    assert not (tmp_path / "run").exists()
