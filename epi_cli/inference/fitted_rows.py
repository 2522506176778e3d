"""The rows that a fit sees, and what its model takes from them."""

from dataclasses import replace

from epi_cli.data.dataset import Dataset
from epi_cli.data.strata.shares import without_empty_wholes
from epi_cli.errors import InputError, suggest
from epi_cli.inference.fit_data import FitData
from epi_cli.inference.late_reports import without_periods_under_way
from epi_cli.inference.methods import LEAST_SQUARES
from epi_cli.likelihoods.likelihood import Likelihood
from epi_cli.likelihoods.parts.covariates import rows_with_covariates, with_covariates
from epi_cli.model.distribution import Distribution
from epi_cli.model.events import restart_series, with_restarts
from epi_cli.model.families import NORMAL
from epi_cli.model.structure import Model
from epi_cli.progress import Progress
from epi_cli.spec.config import at_key
from epi_cli.spec.dimensions import by_base_name
from epi_cli.spec.schema.fit import FitSpec
from epi_cli.spec.schema.model import ModelSpec
from epi_cli.spec.schema.root import Spec
from epi_cli.spec.timeline import Timeline
from epi_cli.spec.tree import Name, Node, Number


def fitted_rows(data: FitData, spec: FitSpec, timeline: Timeline, origin: float | None) -> Dataset:
    """The rows up to `fit.until`, or as they were known on the day `origin`."""
    dataset = data.dataset
    with at_key(*(("fit", "until") if origin is None else ("predict",))):
        rows = dataset if spec.until is None else dataset.until(timeline.day(spec.until))
        rows = rows if origin is None else dataset.as_known_on(origin)
        rows = rows if spec.nowcast else without_periods_under_way(rows)
        rows = without_empty_wholes(rows, data.wholes)
        if not len(rows.times) or (len(rows.times) < len(dataset.times) and rows.last <= 0):
            raise InputError(
                f"that leaves nothing to fit: the first row is on {timeline.label(dataset.times[0])}.",
                "Move it later.",
            )
    return rows.until(rows.last)


def whole_rows(dataset: Dataset, model: ModelSpec, origin: float) -> Dataset:
    """The rows in which every series of the state was known at `origin`, even those known late."""
    unfitted = dataset.helpers - {*model.compartments, *model.transitions}
    delays = [rows.lookahead for name, rows in dataset.observations.items() if name not in unfitted]
    return dataset.until(max(origin - max(delays, default=0), dataset.times[0]))


def joined(
    model: Model, dataset: Dataset, spec: Spec, likelihood: Likelihood, progress: Progress
) -> tuple[Model, Dataset]:
    """The model with what it takes from the data, which is restarts and covariates, and the rows left."""
    model = with_restarts(model, dataset)
    if model.events and not likelihood.takes_jumps:
        raise InputError(
            f"the {likelihood.name} likelihood cannot follow introductions or restarts.",
            "Remove them, or use trajectory or particle.",
            key=("fit", "likelihood"),
        )
    dataset = rows_with_covariates(model, dataset, progress)
    model = with_covariates(model, dataset.observations)
    if spec.fit.method == LEAST_SQUARES:
        model = _with_direct_series(model, dataset, spec.fit)
    restarted = {
        name for label in spec.phases for name in restart_series(model, label, dataset).values()
    }
    return model, replace(dataset, helpers=dataset.helpers | restarted)


def _with_direct_series(model: Model, dataset: Dataset, spec: FitSpec) -> Model:
    """For least squares: without `observe`, a series is compared with what it is named after."""
    states: dict[str, Node] = {
        name: Name(name) for name in model.compartments + model.transition_names
    }
    states |= {name: model.derived[name] for name in model.spec.model.parts if not model.strata}
    distributions = model.observations or {
        name: Distribution(NORMAL, (states[name], Number(1.0)))
        for name in dataset.series
        if name in states
    }
    for name, distribution in distributions.items():
        if not distribution.family.arguments[0].startswith("mean"):
            raise InputError(
                f"least squares has no curve to compare with under {distribution.family.name}.",
                "Use normal, lognormal, poisson or negbin.",
                key=("observe", name),
            )
    weighted = [] if isinstance(spec.weights, str) else list(spec.weights)
    for name in weighted:
        if name not in by_base_name(distributions):
            raise InputError(
                "this is not fitted.",
                suggest(name, by_base_name(distributions), "These are:"),
                key=("fit", "weights", name),
            )
    return replace(model, observations=distributions)
