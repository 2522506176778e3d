"""The labels of the dimensions."""

from collections import Counter

import numpy as np

from epi_cli.data.request import Request
from epi_cli.data.series.rows import TOTAL_WORDS, select
from epi_cli.data.strata.grouping import without_notes
from epi_cli.data.strata.labels import in_natural_order, label_key
from epi_cli.data.tables.numbers import is_missing
from epi_cli.data.tables.table import Table
from epi_cli.errors import InputError, quoted
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import Dims, count_of, dimension_names, strata_of

MAX_STRATA = 25_000
MAX_LABEL_LENGTH = 100
# A dimension becomes a column of the results, and an axis in their NetCDF files.
_RESULT_COLUMNS = """
    scenario time date variable mean sd q05 q25 median q75 q95 parameter ess_bulk ess_tail r_hat
    mcse_mean path peak peak_day final_size extinct died_out alive series origin horizon observed wis
    baseline_wis relative_wis forecasts weekday residual phase value chain draw fit task
    log_wis baseline_log_wis relative_log_wis bias kind days reported
"""


def labels_in(table: Table, column: str, request: Request) -> list[str]:
    """The different labels in a column, sorted."""
    table = without_notes(select(table, request), {})
    with at_key("data", "column"):
        cells, codes = table.distinct(column)
    for code, cell in enumerate(cells):
        is_total = label_key(cell) in TOTAL_WORDS
        if is_total or (is_missing(cell, ()) and cell != "NA"):  # NA is also a country.
            raise InputError(
                f"{quoted(cell)} in column {quoted(column)} is no label of a stratum.",
                "Remove the row, or choose the rows to use with `data.where`.",
                place=table.place(int(np.argmax(codes == code))),
            )
    if not cells:
        raise InputError("the table has a header but no rows.", "Add some.", place=table.origin)
    by_key = {label_key(cell): cell for cell in reversed(in_natural_order(cells))}
    return list(reversed(by_key.values()))


def check_labels(name: str, labels: list[str]) -> None:
    if name in _RESULT_COLUMNS.split():
        raise InputError(
            f"the tables of results have a column called {name} already.", "Choose another name."
        )
    seen: dict[object, str] = {}
    for label in labels:
        if not 0 < len(label.strip()) <= MAX_LABEL_LENGTH or not label.isprintable():
            raise InputError(
                f"{quoted(label)} cannot be a label.",
                f"Use 1 to {MAX_LABEL_LENGTH} characters, on one line.",
            )
        if label_key(label) in seen:
            raise InputError(
                f"{quoted(seen[label_key(label)])} and {quoted(label)} are the same label.",
                "List each once.",
            )
        seen[label_key(label)] = label


def check_strata(dimensions: Dims) -> None:
    if (count := count_of(dimensions)) > MAX_STRATA:
        raise InputError(
            f"{dimension_names(dimensions)} make {count:,} strata, and the limit is {MAX_STRATA:,}.",
            "Merge some labels; or, if the strata do not mix, run them apart with `epi sweep`.",
            key=("dimensions",),
        )
    name, repeats = Counter(map(",".join, strata_of(dimensions))).most_common(1)[0]
    if repeats > 1:
        raise InputError(
            f"two strata would both be called {quoted(name)}.",
            "Take the commas out of their labels.",
            key=("dimensions",),
        )
