"""A small hub: three places, weekly counts that are revised, and a tasks.json."""

import json
from datetime import date, timedelta

import numpy as np
import pandas as pd
from support import write

PLACES = {"01": 50, "02": 200, "10": 800}
SATURDAYS = [date(2024, 9, 7) + timedelta(7 * week) for week in range(24)]
LEVELS = [0.01, 0.025, *(round(0.05 * k, 2) for k in range(1, 20)), 0.975, 0.99]
ROUND = {
    "dimensions": {"state": list(PLACES)},
    "model": {
        "compartments": ["C"],
        "transitions": {"case": {"to": "C", "rate": "size * level / 7"}},
    },
    "time": {"start": "reference_date - 56", "end": "reference_date + 21", "step": 7},
    "parameters": {
        "level": {"shape": "steps", "every": 7},
        "size": {"by": "state", "values": list(PLACES.values())},
    },
    "priors": {"level": "random_walk(lognormal(0, 1), 0.15, trend=0.6)"},
    "data": {
        "path": "revised.csv",
        "as_of": "as_of",
        "by": {"state": "location"},
        "except": {"location": "US"},
        "series": {"cases": "value"},
    },
    "observe": {"cases": "negbin(case, 200)"},
    "solver": {"dt": 7},
    "fit": {"method": "laplace"},
    "predict": {
        "hub": {
            "reference_date": "2024-12-07",
            "tasks": "tasks.json",
            "model": "team-model",
            "targets": {"cases": "wk inc"},
            "location": "state",
            "total": "US",
        }
    },
    "seed": 1,
}


def revisions():
    """Each week comes out at 90% on the Wednesday after it, and whole a week later."""
    rng, rows = np.random.default_rng(1), []
    for week, day in enumerate(SATURDAYS):
        counts = {
            place: rng.poisson(size * np.exp(np.sin(week / 5))) for place, size in PLACES.items()
        }
        for place, count in (counts | {"US": sum(counts.values())}).items():
            rows.append((day + timedelta(4), day, place, round(0.9 * count)))
            rows.append((day + timedelta(11), day, place, count))
    return pd.DataFrame(rows, columns=["as_of", "date", "location", "value"]).astype(
        {"as_of": str, "date": str}
    )


def tasks(**changes):
    days = list(map(str, SATURDAYS))
    ids = {
        "reference_date": [day for day in days if day != "2024-12-28"],
        "target": ["wk inc"],
        "horizon": [-1, 0, 1, 2, 3],
        "location": ["US", *PLACES],
        "target_end_date": [*days, *(str(SATURDAYS[-1] + timedelta(7 * k)) for k in (1, 2, 3))],
    }
    quantile = {
        "output_type_id": {"required": LEVELS},
        "is_required": True,
        "value": {"type": "double", "minimum": 0},
    }
    task = {
        "task_ids": {name: {"required": None, "optional": own} for name, own in ids.items()},
        "output_type": {"quantile": quantile | changes.pop("quantile", {})}
        | changes.pop("outputs", {}),
    }
    task["task_ids"] |= changes
    due = {"relative_to": "reference_date", "start": -6, "end": -3}
    return json.dumps({"rounds": [{"model_tasks": [task], "submissions_due": due}]})


def write_hub_files():
    revisions().to_csv("revised.csv", index=False)
    write(tasks(), "tasks.json")


def read_hub(path):
    return pd.read_csv(path, dtype={"location": str})


def pinball(rows, scale=np.asarray):
    """The weighted interval score of hub rows that have an `observed` column."""
    excess = scale(rows["value"].astype(float)) - scale(rows["observed"].astype(float))
    return float(np.mean(2 * ((excess >= 0) - rows["output_type_id"]) * excess))


def with_truth(rows):
    final = revisions().drop_duplicates(["date", "location"], keep="last").query("location != 'US'")
    final = final.rename(columns={"date": "target_end_date", "value": "observed"})
    return rows.merge(final.drop(columns="as_of"))
