"""`configs/clades.yaml` makes a file for a hub that lists dates, and takes means and joint samples."""

import json
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from support import CONFIGS, refusal, write

import epi_cli

CLADES, ROUND = CONFIGS / "clades.yaml", date(2025, 3, 26)
DATES = [ROUND + timedelta(days) for days in range(-31, 11)]
NAMES, PLACES = ["A", "B", "C", "other"], ["CA", "NY", "VT"]


def tasks(clades=NAMES, **sample):
    rule = {
        "type": "character",
        "max_length": 15,
        "min_samples_per_task": 100,
        "max_samples_per_task": 100,
    }
    value = {"type": "double", "minimum": 0, "maximum": 1}
    task = {
        "task_ids": {
            "nowcast_date": {"required": [str(ROUND)], "optional": None},
            "target_date": {"required": None, "optional": list(map(str, DATES))},
            "location": {"required": None, "optional": [*PLACES, "TX"]},
            "clade": {"required": clades, "optional": None},
        },
        "output_type": {
            "mean": {"output_type_id": {"required": None, "optional": ["NA"]}, "value": value},
            "sample": {"output_type_id_params": rule | sample, "value": value},
        },
    }
    rules = {"round_id_from_variable": True, "round_id": "nowcast_date", "model_tasks": [task]}
    write(
        json.dumps({"rounds": [rules | {"submissions_due": {"start": -2, "end": 1}}]}), "tasks.json"
    )
    return "predict.hub.tasks=tasks.json"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "ids"), [({"compound_taskid_set": ["nowcast_date", "location"]}, 300), ({}, 100)]
)
def test_the_file_meets_the_hubs_rules(rule, ids):
    run = epi_cli.predict(CLADES, [tasks(**rule)])
    assert run.results["converged"]
    assert not run.results["doubts"]
    assert run.results["hub_files"] == ["model-output/epi-clades/2025-03-26-epi-clades.parquet"]
    table = parquet.read_table(run.folder / run.results["hub_files"][0])
    keys = ["nowcast_date", "target_date", "location", "clade"]
    assert (
        table.column_names
        == [*keys, "output_type", "output_type_id", "value"]
        == list(run.table("hub.csv"))
    )
    assert table.schema.types == [pa.date32()] * 2 + [pa.string()] * 4 + [pa.float64()]
    rows = table.to_pandas()
    means, samples = (rows[rows["output_type"] == kind] for kind in ("mean", "sample"))
    assert set(means[keys].itertuples(index=False)) == set(
        pd.MultiIndex.from_product([[ROUND], DATES, PLACES, NAMES])
    )
    assert means["output_type_id"].isna().all()
    assert (
        set(samples.groupby(keys)["output_type_id"].nunique())
        == set(samples.groupby(keys).size())
        == {100}
    )
    assert samples["output_type_id"].nunique() == ids
    sums = rows.groupby(["target_date", "location", "output_type_id"], dropna=False)["value"].sum()
    assert sums.to_numpy() == pytest.approx(1)
    assert rows["value"].between(0, 1).all()

    paths = samples.query("location == 'VT' and clade == 'C'").pivot(
        index="output_type_id", columns="target_date", values="value"
    )
    assert np.corrcoef(paths[DATES[-1]], paths[DATES[-5]])[0, 1] > 0.6
    # Days that the fit saw have its shares, and not those that were sampled.
    fitted = run.table("shares.csv").assign(
        target_date=lambda rows: pd.to_datetime(rows["date"]).dt.date
    )
    both = means.merge(fitted, on=["target_date", "location", "clade"])
    assert len(both) > 100
    assert both["value"].to_numpy() == pytest.approx(both["mean"].to_numpy(), abs=0.01)


def test_other_clades_than_the_hubs_are_refused_before_the_fit():
    assert "the hub requires the clade 'D'" in refusal(CLADES, tasks([*NAMES, "D"]))
    assert "the hub takes no clade 'C'" in refusal(CLADES, tasks(["A", "B", "other"]))
