"""Findings: what a check has to say about a run, and how serious that is."""

from collections.abc import Iterable
from enum import Enum
from typing import NamedTuple


class Severity(Enum):
    """Each one's value is the key under which `results.json` lists such findings."""

    FAILURE = "problems"
    """The computation cannot be trusted, as when chains disagree."""
    MAJOR = "doubts"
    """The computation went well, but the model or the data are probably wrong."""
    MINOR = "cautions"
    ADJUSTMENT = "adjustments"
    """Something that a run changed by itself on the way."""
    WARNING = "warnings"
    """Something about the config or its inputs, shown as soon as it is found."""


class Finding(NamedTuple):
    kind: str
    text: str
    """One sentence, with the change that would help."""
    about: tuple[str, ...] = ()
    severity: Severity = Severity.MAJOR

    def prefixed(self, prefix: str) -> "Finding":
        """The finding as one of a part of a larger run, such as an origin or a task."""
        return self._replace(text=f"{prefix}: {self.text}") if prefix else self


def found(severity: Severity, kind: str, texts: Iterable[str]) -> list[Finding]:
    return [Finding(kind, text, severity=severity) for text in texts]


def with_severity(findings: Iterable[Finding], *severities: Severity) -> list[Finding]:
    return [finding for finding in findings if finding.severity in severities]
