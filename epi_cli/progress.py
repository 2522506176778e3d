"""How work in progress is made known to whoever started it."""


class Progress:
    """Keeps warnings and shows nothing. The command line overrides it to draw."""

    def __init__(self) -> None:
        self.warnings: list[str] = []

    def stage(self, description: str, total: int | None = None) -> None:
        """Begin the next stage, which has `total` units of work if that is known."""

    def advance(self, amount: int) -> None:
        """Count units of the current stage as done."""

    def warn(self, message: str) -> None:
        """Note something that the user should know, once."""
        if message not in self.warnings:
            self.warnings.append(message)
            self.show_warning(message)

    def show_warning(self, message: str) -> None:
        """Present a new warning."""
