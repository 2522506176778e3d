"""`data.target`: a long table in which each series has rows of its own, as hubs publish them."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from epi_cli.data.dataset import Dataset
from epi_cli.data.hub_tasks import matching_target
from epi_cli.data.request import Request
from epi_cli.data.series.build import joined
from epi_cli.data.tables.table import Table
from epi_cli.errors import InputError, NoRowsError, listing, quoted, suggest
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import base_name


def dataset_by_target(
    table: Table,
    request: Request,
    names: Mapping[str, str],
    build: Callable[[Table, Request], Dataset],
) -> Dataset:
    """Each series from the rows of its target, which `names` gives. `build` reads one series.

    Hubs add targets as they go. So a series with no row yet is missing throughout, if another has rows.
    """
    spec, column = request.spec, str(request.spec.target)
    with at_key("data", "target"):
        targets, codes = table.distinct(column)
    if "" in targets:
        blank = np.flatnonzero(codes == targets.index(""))
        request.progress.warn(
            "rows-without-target",
            f"{len(blank)} row(s) have no {column}, and are left out. The first is "
            f"{table.place(int(blank[0]))}. Fill them in, or delete them.",
        )
    parts, lacking = [], dict[str, NoRowsError]()
    for series, expression in spec.series.items():
        try:
            target = _target_of(series, names.get(series, series), targets).casefold()
            where = spec.where | {column: [each for each in targets if each.casefold() == target]}
            parts.append(build(table, request.with_keys(where=where, series={series: expression})))
        except NoRowsError as error:
            lacking[series] = error
    if not parts:
        raise next(iter(lacking.values()))
    for series, reason in lacking.items():
        request.progress.note(
            "series-without-rows", f"{series} is not fitted, since {reason.problem}"
        )
        parts.append(_missing_throughout(series, parts[0]))
    dataset = joined(parts, request.needs, request.timeline)
    return replace(dataset, notes=list(dict.fromkeys(dataset.notes)))


def _target_of(series: str, name: str, targets: list[str]) -> str:
    """The file's own spelling of a target. Only a name with a * may match none."""
    key = ("predict", "hub", "targets", series)
    with at_key(*key):
        found = matching_target(name, targets)
    if found is None and "*" in name:
        raise NoRowsError(
            f"no target of the file is like {quoted(name)}.", f"It has {listing(targets)}.", key=key
        )
    if found is None:
        raise InputError(
            f"the file has no target {quoted(name)}.", suggest(name, targets, "It has"), key=key
        )
    return found


def _missing_throughout(series: str, like: Dataset) -> Dataset:
    """A series with another's strata and periods, and no value."""
    observations = {
        series + name.removeprefix(base_name(name)): replace(
            rows.without(np.ones(len(rows.ends), dtype=bool)), reports=None
        )
        for name, rows in like.observations.items()
    }
    return Dataset(observations, helpers=frozenset(observations))
