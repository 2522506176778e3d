"""What each command's `results.json` holds, and its one writer. A field that is None is left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

from epi_cli.findings import Finding, Severity, with_severity
from epi_cli.progress import Progress
from epi_cli.store.formats import TEXT_KEYS
from epi_cli.store.writer import RunWriter

Rows = Sequence[Mapping[Any, Any]]
"""A small table, as one mapping for each row."""


@dataclass(frozen=True, kw_only=True)
class Results:
    details: Mapping[str, Any] = field(default_factory=dict)
    """Further keys that only some methods give."""
    findings: Sequence[Finding] = ()

    def content(self) -> dict[str, Any]:
        values = {
            each.name: getattr(self, each.name) for each in fields(self) if each.name != "details"
        }
        return {name: value for name, value in values.items() if value is not None} | dict(
            self.details
        )


@dataclass(frozen=True, kw_only=True)
class SimulationResults(Results):
    """The results of `simulate` and `compare-variants`."""

    scenarios: Mapping[str, Mapping[str, Any]]
    decisions: Mapping[str, Any] | None = None
    """A summary of the config's outcomes, if it has any, or any policies."""


@dataclass(frozen=True, kw_only=True)
class ScoreResults(Results):
    model: str
    hub_scores: Rows


@dataclass(frozen=True, kw_only=True)
class JudgedResults(Results):
    """Results with a verdict. They count as converged unless a finding is a failure."""

    LISTED: ClassVar[tuple[Severity, ...]] = (Severity.FAILURE, Severity.MAJOR)

    verdict: str

    def content(self) -> dict[str, Any]:
        texts = {
            TEXT_KEYS[severity]: [
                finding.text for finding in with_severity(self.findings, severity)
            ]
            for severity in self.LISTED
        }
        return {"converged": not texts["problems"]} | super().content() | texts


@dataclass(frozen=True, kw_only=True)
class FitResults(JudgedResults):
    LISTED = (*JudgedResults.LISTED, Severity.MINOR, Severity.NOTE)

    likelihood: str
    method: str
    periods: str
    """How the periods of the data were read, in words."""
    chains: int
    draws: int
    max_r_hat: float
    min_ess_bulk: float
    medians: Mapping[Any, float]
    knots: Mapping[str, list[str]]
    course: Mapping[str, Mapping[str, Any]]
    """The epidemic summary: when things peaked, and how many there were."""
    truth: Mapping[str, float] | None


@dataclass(frozen=True, kw_only=True)
class PlanResults(JudgedResults):
    cost: float
    room_to_spare: Mapping[str, float]
    """By limit. It is negative where the limit is overstepped."""
    room_by_scenario: Mapping[str, Mapping[str, float]] | None


@dataclass(frozen=True, kw_only=True)
class DrawnResults(JudgedResults):
    """The results of paths from a fit's draws or from the priors. They rest on that fit's verdict."""

    fit: str | None
    """The fit's folder."""
    conditioned_on: str
    """In words, what the paths take from the data."""


@dataclass(frozen=True, kw_only=True)
class FittedVariantResults(JudgedResults):
    """The results of `compare-variants` from a fit."""

    fit: str
    last_row: float
    """The time at which the variants are compared."""
    remarks: list[str]
    """What the data cannot say about why one variant is ahead."""
    generation_time: float | None
    """What turned growth into ratios of reproduction numbers, if the model itself could not."""
    scenarios: Mapping[str, Mapping[str, Any]]
    decisions: Mapping[str, Any] | None = None


@dataclass(frozen=True, kw_only=True)
class CounterfactualResults(DrawnResults, SimulationResults):
    """The results of `simulate` from a fit."""

    R0: Mapping[str, float] | None = None
    """With dimensions, where no formula gives it: its median and interval over the fit's draws."""


@dataclass(frozen=True, kw_only=True)
class SensitivityResults(DrawnResults):
    sensitivity: Mapping[str, Mapping[str, Any]]
    """By scenario: the number of paths, and each outcome's statistics and share that is due to chance."""


@dataclass(frozen=True, kw_only=True)
class SweepResults(JudgedResults):
    hub_files: list[str] | None = None


@dataclass(frozen=True, kw_only=True)
class ScoredResults(JudgedResults):
    """What a forecast and a backtest have in common, also when they combine `members`."""

    LISTED = (*JudgedResults.LISTED, Severity.MINOR)

    series: list[str]
    periods: str | None = None
    members: list[str] | None = None
    scores: Rows
    nowcast_scores: Rows | None = None
    hub_files: list[str] | None = None
    hub_scores: Rows | None = None


@dataclass(frozen=True, kw_only=True)
class ForecastResults(ScoredResults):
    forecasts: Mapping[str, Mapping[str, Any]]
    """By scenario, with any cut-off."""
    counted_over: Mapping[str, str] | None = None
    hub_faults: list[str] | None = None
    decisions: Mapping[str, Any] | None = None


@dataclass(frozen=True, kw_only=True)
class BacktestResults(ScoredResults):
    origins: list[str]


@dataclass(frozen=True, kw_only=True)
class DiagnosisResults(Results):
    """A diagnosis lists every finding, and passes on whether what it judged had converged."""

    converged: bool
    verdict: str | None = None
    tables: Mapping[str, Rows]

    def content(self) -> dict[str, Any]:
        count = len(self.findings)
        default = f"Found {count} {'thing' if count == 1 else 'things'} to look at."
        return super().content() | {
            "verdict": self.verdict or (default if count else "Found nothing wrong."),
            "problems": [finding.text for finding in self.findings],
        }


def write_results(writer: RunWriter, results: Results, progress: Progress) -> None:
    """Write `results.json`, with the findings that the run has shown on the way."""
    findings = [each.record() for each in dict.fromkeys([*results.findings, *progress.findings])]
    writer.write_json(
        "results.json", results.content() | {"findings": findings, "warnings": progress.warnings}
    )
