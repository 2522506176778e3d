"""The rules of a hub's tasks.json, checked on a submitted file. Nothing here comes from epi.

They are those that the hubverse's validation describes: the file's name, its columns and their types,
valid and required combinations, and what each type of output must be like.
"""

import itertools
import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from pyarrow import parquet

OUTPUT = ["output_type", "output_type_id", "value"]
NOTHING = "NA"


def as_text(cell):
    """A cell or a listed value, such that 0.5 and "0.50" are alike, and 1 and "01" are not."""
    if cell is None or cell == "":
        return NOTHING
    is_decimal = isinstance(cell, float) or (
        isinstance(cell, str) and re.fullmatch(r"\d+\.\d+", cell)
    )
    return f"{float(cell):g}" if is_decimal else str(cell)


def listed(choices, *kinds):
    kinds = kinds or ("required", "optional")
    return [as_text(value) for kind in kinds for value in (choices or {}).get(kind) or []]


def read(path):
    if path.suffix == ".parquet":
        table = pd.DataFrame(parquet.read_table(path).to_pydict(), dtype=object)
    else:
        table = pd.read_csv(path, dtype=str, keep_default_na=False)
    labels = {name: list(map(cache(as_text), table[name])) for name in table.columns.drop("value")}
    return pd.DataFrame(labels).assign(value=table["value"].astype(float))


def broken_rules(path, tasks_file):
    """A line for each rule that the file breaks."""
    path, hub = Path(path), json.loads(Path(tasks_file).read_text("utf-8"))
    named = re.fullmatch(r"(\d{4}-\d\d-\d\d)-(\w{1,16}-\w{1,16})\.(csv|parquet)", path.name)
    if not named or path.parent.name != named[2]:
        return ["the file's name"]
    rounds = [each for each in hub["rounds"] if named[1] in round_dates(each)]
    if len(rounds) != 1:
        return ["the round"]
    rules, table = rounds[0], read(path)
    columns = list(
        dict.fromkeys(name for task in rules["model_tasks"] for name in task["task_ids"])
    )
    if sorted(table) != sorted(columns + OUTPUT):
        return ["the columns"]
    broken = []
    if named[3] not in np.atleast_1d(rules.get("file_format") or ["csv", "parquet"]):
        broken.append("the format")
    if named[3] == "parquet":
        broken += wrong_types(parquet.read_schema(path), hub)
    if set(table[dating_column(rules)]) != {named[1]}:
        broken.append("the round's date")
    if table.duplicated(columns + OUTPUT[:2]).any():
        broken.append("repeated rows")
    is_taken = np.zeros(len(table), dtype=bool)
    for task in rules["model_tasks"]:
        is_of_task = np.ones(len(table), dtype=bool)
        for name in columns:
            is_of_task &= table[name].isin(listed(task["task_ids"].get(name)) or [NOTHING])
        is_of_task &= table["output_type"].isin(task["output_type"])
        is_taken |= is_of_task
        broken += broken_in_task(table[is_of_task], task, columns)
    return broken if is_taken.all() else [*broken, "rows of no task"]


def dating_column(rules):
    return rules["round_id"] if rules.get("round_id_from_variable") else "origin_date"


def round_dates(rules):
    return {
        day
        for task in rules["model_tasks"]
        for day in listed(task["task_ids"][dating_column(rules)])
    }


def wrong_types(schema, hub):
    outputs = [
        pair
        for each in hub["rounds"]
        for task in each["model_tasks"]
        for pair in task["output_type"].items()
    ]
    has_text = any(
        rule.get("output_type_id_params", {}).get("type") == "character"
        or (kind in ("pmf", "cdf") and isinstance(rule["output_type_id"]["required"][0], str))
        for kind, rule in outputs
    )
    is_whole = all(rule["value"]["type"] == "integer" for _, rule in outputs)
    expected = {
        name: "date32[day]" if name.endswith("_date") else "string" for name in schema.names
    }
    expected |= {"horizon": "int32", "value": "int32" if is_whole else "double"}
    expected["output_type_id"] = "string" if has_text else "double"
    return [
        f"the type of {field.name}" for field in schema if str(field.type) != expected[field.name]
    ]


def is_required(rule):
    older = listed(rule.get("output_type_id"), "required") or rule.get(
        "output_type_id_params", {}
    ).get("is_required")
    return rule.get("is_required", bool(older))


def broken_in_task(rows, task, columns):
    """Each choice of optional values that is submitted must come with all the required ones."""
    required = {name: listed(task["task_ids"].get(name), "required") for name in columns}
    required = {name: values for name, values in required.items() if values}
    others = [name for name in columns if name not in required and name != "target_end_date"]
    if not len(rows):
        optional = [name for name in others if listed(task["task_ids"].get(name))]
        return [] if any(not name.endswith("_date") for name in optional) else ["a required task"]
    broken, grid = [], set(itertools.product(*required.values()))
    for _, group in rows.groupby(others or np.zeros(len(rows))):
        if required and not grid <= set(group[list(required)].itertuples(index=False, name=None)):
            broken.append("required values")
    count = len(rows.drop_duplicates(columns))
    for kind, rule in task["output_type"].items():
        of_kind = rows[rows["output_type"] == kind]
        if is_required(rule) and len(of_kind.drop_duplicates(columns)) < count:
            broken.append(f"the required {kind}")
        if len(of_kind):
            broken += [f"{kind}: {line}" for line in broken_in_output(of_kind, kind, rule, columns)]
    return list(dict.fromkeys(broken))


def broken_in_output(rows, kind, rule, columns):
    values, limits = rows["value"], rule["value"]
    if not values.between(limits.get("minimum", -np.inf), limits.get("maximum", np.inf)).all():
        yield "the range"
    if limits["type"] == "integer" and (values % 1).any():
        yield "whole numbers"
    if "output_type_id_params" in rule:
        yield from broken_in_samples(rows, rule["output_type_id_params"], columns)
        return
    ids = listed(rule.get("output_type_id")) or [NOTHING]
    wide = rows.pivot_table("value", columns, "output_type_id")
    if not set(wide) <= set(ids):
        yield "ids that are not listed"
    if wide.reindex(columns=listed(rule.get("output_type_id"), "required")).isna().any(axis=None):
        yield "required ids"
    in_order = wide[[each for each in ids if each in wide]]
    if kind in ("quantile", "cdf") and (in_order.diff(axis=1) < 0).any(axis=None):
        yield "falling values"
    if kind == "pmf" and not np.allclose(wide.sum(axis=1), 1, rtol=0, atol=1e-8):
        yield "the sum"


def broken_in_samples(rows, rule, columns):
    ids = rows["output_type_id"]
    if (
        not rows.groupby(columns)
        .size()
        .between(rule["min_samples_per_task"], rule["max_samples_per_task"])
        .all()
    ):
        yield "their number"
    if rule["type"] == "integer" and not ids.str.fullmatch(r"\d{1,9}").all():
        yield "ids that are no integers"
    if ids.str.len().max() > rule.get("max_length", np.inf):
        yield "long ids"
    compound = rule.get("compound_taskid_set", [])
    if compound and (rows.groupby("output_type_id")[compound].nunique() > 1).any(axis=None):
        yield "an id in two compound tasks"
    within = [name for name in columns if name not in compound]
    for _, group in rows.groupby(compound or np.zeros(len(rows))):
        if (group.groupby("output_type_id").size() != len(group.drop_duplicates(within))).any():
            yield "a sample that lacks some tasks"
