"""Reading all of a config's `dimensions` and `inputs`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from epi_cli.arrays import Floats, Integers
from epi_cli.data.inputs.dimensions import check_labels, check_strata, labels_in
from epi_cli.data.inputs.matrices import read_matrix
from epi_cli.data.inputs.reciprocity import is_per_capita, refuse_transposed
from epi_cli.data.inputs.records import File, Input, Inputs
from epi_cli.data.inputs.tables import read_by_stratum
from epi_cli.data.request import Needs, Request
from epi_cli.data.series.expressions import columns_in
from epi_cli.data.series.rows import select
from epi_cli.data.strata.grouping import dimension_named, without_notes
from epi_cli.data.strata.labels import bands_of, find_labels, in_natural_order, label_key, matched
from epi_cli.data.tables.origins import opened
from epi_cli.data.tables.readers import read_table
from epi_cli.data.tables.table import Table
from epi_cli.errors import EpiError, InputError, Key, dotted, suggest
from epi_cli.findings import Finding, Severity
from epi_cli.progress import Progress
from epi_cli.spec.config import Config, at_key
from epi_cli.spec.dimensions import Dimension, Dims, common, count_of, positions
from epi_cli.spec.fields import as_list
from epi_cli.spec.schema.inputs import FileSpec, InputSpec, LabelsSpec
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.timeline import Timeline


def read_inputs(config: Config, progress: Progress | None = None) -> Inputs:
    """A config's dimensions and inputs. Each file is read once, however often they are asked for."""
    spec = config.spec
    if not (spec.dimensions or spec.inputs):
        return Inputs()
    with config.locating():
        of_data = [
            _table_with_labels(spec, name)
            for name, given in spec.dimensions.items()
            if isinstance(given, LabelsSpec) and given.is_of_data
        ]
    folders = [config.path_at((*key, "path")).absolute() for key in (*spec.files, *dict(of_data))]
    identity = repr((spec.dimensions, spec.inputs, spec.time, folders, of_data))
    if identity not in config.files_read:
        with config.locating():
            config.files_read[identity] = _Reader(config, progress or Progress()).read()
    inputs: Inputs = config.files_read[identity]
    if progress:
        progress.report(*inputs.findings)
    return inputs


def _table_with_labels(spec: Spec, dimension: str) -> tuple[Key, FileSpec]:
    """The first table of the data that is by a dimension, and its key."""
    for key, table in spec.tables.items():
        if dimension in table.by and table.simulate is False:
            return key, FileSpec.model_construct(
                **{name: getattr(table, name) for name in FileSpec.model_fields}
            )
    raise InputError(
        "with only `column`, the labels come from the data, but no file there is by this dimension.",
        f"Add `data.by: {{{dimension}: COLUMN}}`. Or give a `path` here, or list the labels.",
        key=("dimensions", dimension),
    )


class _Reader:
    def __init__(self, config: Config, progress: Progress) -> None:
        self.config, self.progress = config, progress
        self.specs = config.spec.inputs
        self.timeline = Timeline.of(config.spec.time)
        self.tables: dict[Key, Table] = {}
        self.files: dict[Key, File] = {}
        self.findings: list[Finding] = []

    def read(self) -> Inputs:
        dimensions = tuple(map(self._dimension, self.config.spec.dimensions))
        check_strata(dimensions)
        by_name = {name: self._input(name, dimensions) for name in self.specs}
        return Inputs(dimensions, by_name, self.files, tuple(self.findings))

    @contextmanager
    def _reading(
        self, key: Key, spec: FileSpec, landmarks: list[str] | None
    ) -> Iterator[tuple[Table, Request]]:
        """A file's table, for the readers of data. What they say of `data` is put in terms of `key`."""

        def reworded(text: str) -> str:
            return text.replace("`data.", f"`{dotted(key)}.")

        request = Request(
            spec=spec.as_data, timeline=self.timeline, needs=Needs([]), progress=Progress()
        )
        try:
            if key not in self.tables:
                self._open(key, spec, landmarks and [*spec.where, *spec.excepted, *landmarks])
            yield replace(self.tables[key], notes=list(self.tables[key].notes)), request
        except EpiError as error:
            error.problem, error.remedy = reworded(error.problem), reworded(error.remedy)
            if error.key[:1] == ("data",) or not error.key:
                error.key = (*key, *error.key[1:])
            raise
        self.findings += (
            each._replace(text=reworded(each.text)) for each in request.progress.findings
        )

    def _open(self, key: Key, spec: FileSpec, landmarks: list[str] | None) -> None:
        given = self.config.table_at((*key, "path"))
        with opened(spec.source, spec.path, given, self.progress) as (path, provenance):
            table = read_table(path, landmarks, spec.encoding, spec.sheet)
            is_local = spec.source or path == given
            self.tables[key] = table if is_local else replace(table, origin=str(spec.path))
            self.files[key] = File(path.name, path.read_bytes(), provenance)

    def _dimension(self, name: str) -> Dimension:
        key, written = ("dimensions", name), self.config.spec.dimensions[name]
        if isinstance(written, list):
            labels = [label.strip() for label in written]
        else:
            origin = (
                _table_with_labels(self.config.spec, name) if written.is_of_data else (key, written)
            )
            with self._reading(*origin, [written.column]) as (table, request):
                labels = labels_in(table, written.column, request)
        with at_key(*key):
            check_labels(name, labels)
        rank = list(self.config.spec.dimensions).index(name)
        return Dimension(rank, name, tuple(labels), is_from_file=not isinstance(written, list))

    def _input(self, name: str, dimensions: Dims) -> Input:
        spec = self.specs[name]
        if spec.weights is not None:
            self._check_weights(name, spec)
        if spec.matrix:
            return self._matrix(name, spec, dimensions)
        if spec.weights:
            return self._averaged(name, spec, dimensions)
        return self._table(name, dimensions)

    def _landmarks(self, name: str) -> list[str]:
        spec = self.specs[name]
        return [*spec.by.values(), *as_list(spec.time or []), *columns_in(spec.value or name)]

    def _table(self, name: str, dimensions: Dims) -> Input:
        spec = self.specs[name]
        with self._reading(("inputs", name), spec, self._landmarks(name)) as (table, request):
            people = [self.config.spec.population, *(each.weights for each in self.specs.values())]
            return read_by_stratum(name, spec, table, dimensions, request, is_people=name in people)

    def _check_weights(self, name: str, spec: InputSpec) -> None:
        able = [other for other, keys in self.specs.items() if keys.by and not keys.weights]
        if spec.weights not in able:
            raise InputError(
                "this must name an input of people by stratum.",
                suggest(str(spec.weights), able, "Those by stratum are")
                or "Add one under `inputs`.",
                key=("inputs", name, "weights"),
            )

    def _weights(self, name: str, finer: Dims, dims: Dims) -> Floats:
        """The people in each stratum of `dims`. `finer` has every dimension, in the file's bands."""
        people_name = str(self.specs[name].weights)
        try:
            people = self._table(people_name, finer)
        except InputError as error:
            error.problem = f"as the weights of {name}, in its bands: {error.problem}"
            error.remedy = f"Give {people_name} in the bands of {name}'s file, or in finer ones."
            raise
        lacking = [dim for dim in dims if dim not in people.dims and bands_of(dim)]
        if lacking or people.negative_at:
            raise InputError(
                f"{people_name} must count people by {(lacking or dims)[0].name}, and be 0 or more.",
                "Name an input that does.",
                key=("inputs", name, "weights"),
            )
        row = max(int(np.sum(people.schedule.knots <= 0)) - 1, 0) if people.schedule else 0
        shared = common(people.dims, dims)
        sums = np.bincount(positions(shared, people.dims), people.values[row], count_of(shared))
        return np.asarray(sums[positions(shared, dims)])

    def _shares(self, name: str, weights: Floats, strata: Integers) -> Floats:
        """Each finer band's share of the people of its stratum."""
        totals = np.bincount(strata, weights)[strata]
        is_alone = np.bincount(strata)[strata] == 1
        if not np.all((totals > 0) | is_alone):
            raise InputError(
                "a stratum has no people by which to average its finer bands.",
                "Check the input that this names.",
                key=("inputs", name, "weights"),
            )
        return np.asarray(np.divide(weights, totals, out=np.ones(len(strata)), where=~is_alone))

    def _averaged(self, name: str, spec: InputSpec, dimensions: Dims) -> Input:
        """An input of shares or rates, as the mean over each stratum's people."""
        coarse = self._table(name, dimensions)
        finer, strata = list(dimensions), np.zeros(1, np.int64)
        with self._reading(("inputs", name), spec, []) as (table, request):
            columns = {dim: spec.by[dim.name] for dim in coarse.dims}
            table = without_notes(select(table, request), columns)
        for dimension, column in columns.items():
            labels = list(dimension.labels)
            if bands_of(dimension):
                cells = {label_key(cell): cell for cell in table.distinct(column)[0]}
                labels = in_natural_order(cells.values())
            finer[finer.index(dimension)] = replace(dimension, labels=tuple(labels))
            strata = np.add.outer(strata * len(dimension), find_labels(labels, dimension)).ravel()
        fine = self._table(name, tuple(finer))
        shares = self._shares(name, self._weights(name, tuple(finer), fine.dims), strata)
        means = np.zeros_like(coarse.values.T)
        np.add.at(means, strata, (fine.values * shares).T)
        return replace(coarse, values=np.ascontiguousarray(means.T))

    def _matrix(self, name: str, spec: InputSpec, dimensions: Dims) -> Input:
        """A matrix in the dimension's order and bands."""
        with at_key("inputs", name, "matrix"):
            dimension = dimension_named(str(spec.matrix), dimensions)
        landmarks = [*spec.where, *spec.excepted] or None
        with self._reading(("inputs", name), spec, landmarks) as (table, request):
            labels, entries = read_matrix(spec, table, dimension, request)
            strata = matched(labels, dimension)
        order = np.argsort([repr(label_key(cell)) for cell in labels.cells])
        cells, strata = np.array(labels.cells)[order], strata[order]
        entries = (entries.T if spec.transpose else entries)[np.ix_(order, order)]
        if len(strata) > len(dimension):
            if not spec.weights:
                raise InputError(
                    f"the matrix has finer bands than {dimension.name}, and combining them takes the "
                    "number of people in each.",
                    "Name an input of people by age under `weights`.",
                    key=("inputs", name),
                )
            fine = replace(dimension, labels=tuple(cells.tolist()))
            finer = tuple(fine if dim == dimension else dim for dim in dimensions)
            entries = self._weighted(name, entries, self._weights(name, finer, (fine,)), strata)
        combined = np.zeros((len(dimension), len(dimension)))
        np.add.at(combined, np.ix_(strata, strata), entries)
        return Input((dimension, dimension.columns), combined.reshape(1, -1), notes=table.notes)

    def _weighted(self, name: str, entries: Floats, people: Floats, strata: Integers) -> Floats:
        """A finer matrix, ready to be added up. Its rows are averaged, and per capita its columns too."""
        spec, shares = self.specs[name], self._shares(name, people, strata)
        per_capita = spec.per_capita
        if per_capita is None and (per_capita := is_per_capita(name, entries, people)):
            text = f"{name} has contacts per capita, so its finer columns are averaged and not added up."
            self.findings.append(Finding("per-capita", text, severity=Severity.NOTE))
        if spec.transpose is None and not per_capita:
            refuse_transposed(name, entries, people)
        return np.asarray(entries * shares[:, None] * (shares if per_capita else 1.0))
