"""A run that a study needs, as the command that makes it."""

from pathlib import Path

from epi_cli import Run, open_run

FOLDER = Path("figures")


class Recipe:
    """`epi COMMAND configs/CONFIG.yaml --set OVERRIDE ...`. `suffix` tells a config's runs apart."""

    def __init__(self, command: str, config: str, suffix: str = "", *overrides: str) -> None:
        self.command, self.overrides = command, overrides
        self.config = Path("configs", f"{config}.yaml")
        self.folder = FOLDER / "runs" / "_".join(filter(None, [config, suffix]))

    @property
    def arguments(self) -> list[str]:
        settings = [word for override in self.overrides for word in ("--set", override)]
        return [self.command, str(self.config), *settings]

    def open(self) -> Run:
        return open_run(self.folder)
