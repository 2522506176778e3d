"""One numbered figure of a study."""

import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from importlib import import_module
from pathlib import Path
from textwrap import shorten
from typing import Any

from matplotlib.axes import Axes

from epi_cli.report.layout.sheets import sheet
from studies.recipe import FOLDER, Recipe

Sheet = Callable[[int, int, tuple[float, float]], AbstractContextManager[list[Axes]]]
"""Takes the number of panels, the number of columns, and a panel's size in inches."""


class Figure:
    """`draw` gets a `Sheet`, then the run of each recipe, then the options."""

    def __init__(
        self, number: str, title: str, draw: Callable[..., None], *recipes: Recipe, **options: Any
    ) -> None:
        self.number, self.title, self.recipes = number, title, recipes
        self._draw, self._options = draw, options

    @property
    def heading(self) -> str:
        is_table = self.number.startswith("table")
        label = (
            f"Table {self.number.removeprefix('table')}" if is_table else f"Figure {self.number}"
        )
        return f"{label}. {self.title}"

    def file(self, study: str) -> Path:
        words = shorten(
            re.sub(r"[^a-z0-9]+", " ", self.title.lower().replace("'", "")), 60, placeholder=""
        )
        return FOLDER / study / f"{self.number}-{words.replace(' ', '-')}.png"

    def draw(self, study: str) -> None:
        runs = [recipe.open() for recipe in self.recipes]
        note = f"From {', '.join(dict.fromkeys(str(recipe.config) for recipe in self.recipes))}."
        if runs and "credit" in (data := runs[0].manifest.get("data", {})):
            note += f" Data: {data['credit']}."
        if not all(run.results.get("converged", True) for run in runs):
            note += " The fit has not converged."
        if any(run.results.get("doubts") for run in runs):
            note += " The model's intervals miss much of the data."

        def titled_sheet(count: int, columns: int, size: tuple[float, float]) -> Any:
            return sheet([self.file(study)], self.heading, count, columns, size, note=note, dpi=200)

        self._draw(titled_sheet, *runs, **self._options)


def figures_of(study: str) -> dict[str, Figure]:
    return {figure.number: figure for figure in import_module(f"studies.figures.{study}").FIGURES}
