"""How work in progress is made known to whoever started it."""

from epi_cli.findings import Finding, Severity, warning


class Progress:
    """Keeps findings and shows nothing. The command line overrides it to draw."""

    def __init__(self) -> None:
        self.findings: list[Finding] = []

    @property
    def warnings(self) -> list[str]:
        return [finding.text for finding in self.findings]

    def stage(self, description: str, total: int | None = None) -> None:
        """Begin the next stage, which has `total` units of work if that is known."""

    def advance(self, amount: int) -> None:
        """Count units of the current stage as done."""

    def warn(self, code: str, text: str) -> None:
        """Tell of something that may be wrong, where nothing better can be done."""
        self.report(warning(code, text))

    def note(self, code: str, text: str) -> None:
        """Tell of something that has been put right."""
        self.report(Finding(code, text, severity=Severity.NOTE))

    def report(self, *findings: Finding) -> None:
        """Keep and show findings, each once."""
        for finding in findings:
            if finding.text not in self.warnings:
                self.findings.append(finding)
                self.show(finding)

    def show(self, finding: Finding) -> None:
        """Present a new finding."""
