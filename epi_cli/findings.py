"""Findings: what a check has to say about a run, and how serious that is."""

from collections.abc import Iterable, Mapping
from enum import Enum
from typing import Any, NamedTuple


class Severity(Enum):
    """Each one's value is its name in `results.json`."""

    FAILURE = "failure"
    """The computation cannot be trusted, as when chains disagree."""
    MAJOR = "major"
    """The computation went well, but the model or the data are probably wrong."""
    MINOR = "minor"
    WARNING = "warning"
    """Something about the config or its inputs, shown as soon as it is found."""
    NOTE = "note"
    """Something that a run has put right by itself."""


class Finding(NamedTuple):
    code: str
    """What to look up in docs/reference/findings.md. It never changes."""
    text: str
    """A sentence or two, with the change that would help."""
    about: tuple[str, ...] = ()
    severity: Severity = Severity.MAJOR

    def __str__(self) -> str:
        return f"{self.text} [{self.code}]" if self.code else self.text

    @property
    def label(self) -> str:
        return "Note" if self.severity is Severity.NOTE else "Warning"

    def prefixed(self, prefix: str) -> "Finding":
        """The finding as one of a part of a larger run, such as an origin or a task."""
        return self._replace(text=f"{prefix}: {self.text}") if prefix else self

    def record(self) -> dict[str, Any]:
        return self._asdict() | {"severity": self.severity.value}

    @classmethod
    def restore(cls, record: Mapping[str, Any]) -> "Finding":
        return cls(
            record["code"], record["text"], tuple(record["about"]), Severity(record["severity"])
        )


def warning(code: str, text: str) -> Finding:
    return Finding(code, text, severity=Severity.WARNING)


def found(severity: Severity, code: str, texts: Iterable[str]) -> list[Finding]:
    return [Finding(code, text, severity=severity) for text in texts]


def with_severity(findings: Iterable[Finding], *severities: Severity) -> list[Finding]:
    return [finding for finding in findings if finding.severity in severities]
