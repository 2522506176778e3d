"""Forecasts by the config that `epi init --data` writes, against the flat baseline.

Each series is cut at evenly spaced origins. `init` sees only the rows up to the origin, and the forecast
is scored over the next 14 days or 4 weeks. The baseline is the last value plus a random walk of the
changes in the last 84 days or 26 weeks. The model was chosen on every second series, and the others
test it.
"""

import os
import tempfile
import time
import zlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import epi_cli
from epi_cli.analysis.scores import HUB_LEVELS, baseline_quantiles, weighted_interval_score
from epi_cli.data.inspection.draft import Options
from epi_cli.data.series.kinds import Kind
from epi_cli.progress import Progress
from epi_cli.workflows.init.own_data import write_for_data
from epi_cli.workflows.init.trend_model import DAYS_OF_DAILY_DATA, PERIODS_OF_OTHER_DATA

HEADER = ("Set", "Series", "Number", "WIS over the baseline's", "The worst", "90% covers")
ORIGINS = 8


@dataclass(frozen=True)
class Series:
    group: str
    place: str
    values: pd.Series
    kind: Kind = Kind.COUNTS

    @property
    def is_daily(self):
        return (self.values.index[1] - self.values.index[0]).days == 1


def _by_place(group, table, place, value, places, kind=Kind.COUNTS):
    wide = table.pivot(index="date", columns=place, values=value)
    return [Series(group, each, wide[each].dropna(), kind) for each in places]


def published_series():
    folder = Path(os.environ["EPI_DATA_DIR"])
    flu = pd.read_csv(folder / "target-hospital-admissions.csv", dtype={"location": str})
    flu["date"] = pd.to_datetime(flu["date"])
    yield _by_place(
        "US influenza, weekly", flu, "location", "value", sorted({*flu["location"]})[::4]
    )

    hub = pd.read_parquet(folder / "covid-hub-time-series.parquet")
    hub = hub[hub["as_of"] == hub["as_of"].max()]
    hub["date"], states = pd.to_datetime(hub["target_end_date"]), sorted({*hub["location"]})
    is_count = hub["target"] == "wk inc covid hosp"
    yield _by_place("US COVID-19, weekly", hub[is_count], "location", "observation", states[1::9])
    group = "US COVID-19, weekly share of visits"
    yield _by_place(group, hub[~is_count], "location", "observation", states[2::13], Kind.SHARE)

    rki = pd.read_csv(folder / "IfSG_Influenzafaelle.tsv", sep="\t").query("Altersgruppe == '00+'")
    rki["date"] = pd.to_datetime(rki["Meldewoche"] + "-7", format="%G-W%V-%u")
    cases = rki.pivot(index="date", columns="Region", values="Fallzahl").fillna(0)[:"2025-09"]
    yield [Series("German influenza, weekly", state, cases[state]) for state in cases.columns[:10]]

    measles = pd.read_csv(folder / "he10measles.csv", sep=";", parse_dates=["date"])
    towns = measles.groupby("town")["cases"].sum().nlargest(8).index
    fifties = measles[measles["date"].dt.year.between(1950, 1958)]
    yield _by_place("English measles, weekly", fifties, "town", "cases", towns)

    italy = pd.read_csv(folder / "dpc-covid19-ita-regioni.csv")
    italy["date"], name = pd.to_datetime(italy["data"].str[:10]), "denominazione_regione"
    italy["deaths"], regions = italy.groupby(name)["deceduti"].diff(), sorted({*italy[name]})
    yield _by_place("Italian COVID-19 cases, daily", italy, name, "nuovi_positivi", regions[:10])
    yield _by_place("Italian COVID-19 deaths, daily", italy, name, "deaths", regions[12:18])
    group = "Italian COVID-19 patients, daily"
    yield _by_place(group, italy, name, "totale_ospedalizzati", regions[4:10], Kind.LEVEL)

    jhu = pd.read_csv(folder / "time_series_covid19_confirmed_US.csv", index_col="Combined_Key")
    totals = jhu.iloc[:, 10:].T
    totals.index = pd.to_datetime(totals.index, format="%m/%d/%y")
    counties = totals.iloc[-1].nlargest(80).index[2::10]
    yield [Series("US COVID-19 cases, daily", c, totals[c].diff()["2020-03-10":]) for c in counties]


def _forecast(history, kind):
    """The quantiles (dates, levels) from `epi init --data` and `epi predict`, and their findings."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "table.csv")
        history.rename("value").to_csv(file, index_label="week ending", float_format="%.10g")
        config, *_ = write_for_data(Path(folder), file, Options("value", kind), Progress())
        run = epi_cli.predict(config, out=Path(folder, "run"), plots=False, jobs=1)
        table = run.table("quantiles.csv").set_index("date")
        return table.iloc[:, -len(HUB_LEVELS) :], [finding.code for finding in run.findings]


def score(series, origins=ORIGINS):
    """A row for each value that was forecast."""
    values, rng, rows = series.values, np.random.default_rng(1), []
    steps, span = (14, DAYS_OF_DAILY_DATA) if series.is_daily else (4, PERIODS_OF_OTHER_DATA)
    # Each place has other origins, so that no one week of an epidemic decides a whole group's score.
    shift = zlib.crc32(series.place.encode()) / 2**32
    reach = len(values) - 4 * steps
    for origin in (3 * steps + reach * (np.arange(origins) + shift) / origins).astype(int):
        history, later = values.iloc[:origin], values.iloc[origin : origin + steps]
        started = time.perf_counter()
        quantiles, codes = _forecast(history, series.kind)
        quantiles = quantiles.reindex(later.index).to_numpy()
        baseline = baseline_quantiles(history.clip(0).to_numpy()[-span:], steps, rng)
        observed = later.where(later >= 0).to_numpy()
        low, high = (quantiles[:, level == HUB_LEVELS][:, 0] for level in (0.05, 0.95))
        scores = {
            "wis": weighted_interval_score(observed, quantiles),
            "baseline": weighted_interval_score(observed, baseline),
            "covers": (low <= observed) & (observed <= high),
            "origin": history.index[-1],
            "seconds": time.perf_counter() - started,
            "findings": " ".join(codes),
        }
        rows.append(pd.DataFrame(scores).dropna().assign(group=series.group, place=series.place))
    return pd.concat(rows)


def summary(rows):
    means = rows.groupby(["group", "place"])[["wis", "baseline", "covers"]].mean()
    ratios = means["wis"] / means["baseline"]
    geometric_mean = np.exp(np.log(ratios).mean())
    return (
        len(means),
        f"{geometric_mean:.2f}",
        f"{ratios.max():.2f}",
        f"{means['covers'].mean():.0%}",
    )


def measure():
    groups = list(published_series())
    for name, first in ("Choice", 0), ("Test", 1):
        chosen = [series for group in groups for series in group[first::2]]
        rows = pd.concat(Parallel(-1)(map(delayed(score), chosen)))
        if name == "Test":
            yield from ((name, group, *summary(part)) for group, part in rows.groupby("group"))
        yield name, "All", *summary(rows)
