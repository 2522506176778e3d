"""A run as HTML that needs no other file, script or network: `report.html`, or a notebook's cell."""

import base64
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from epi_cli.report.answers.registry import answer_of
from epi_cli.report.captions import CAPTIONS, WHOLE_PATHS
from epi_cli.report.layout.tiles import Tiling
from epi_cli.store.run import Run

_MEDIA = {".png": "image/png", ".svg": "image/svg+xml"}


class Caption(NamedTuple):
    rank: float
    """Figures that answer the question come before those that check the answer."""
    title: str
    text: str


class _Figure(NamedTuple):
    caption: Caption
    source: str
    tiling: Tiling | None


def caption_of(run: Run, name: str) -> Caption:
    """A figure is named by its kind, and perhaps then by a series or a page."""
    kinds = list(CAPTIONS)
    kind = next((each for each in kinds if f"{name}_".startswith(f"{each}_")), "")
    title, text = CAPTIONS.get(kind, ("Figure", ""))
    rank: float = kinds.index(kind) if kind else len(kinds)
    if kind == "fit" and run.has("one_step.csv"):
        (title, text), rank = WHOLE_PATHS, kinds.index("trajectories") - 0.5
    if detail := name.removeprefix(kind).removeprefix("_"):
        title += f": {detail}"
    return Caption(rank, title, text)


def _figure_files(run: Run) -> list[Path]:
    files = [path for path in (run.folder / "figures").glob("*") if path.suffix in _MEDIA]
    return sorted(files, key=lambda path: caption_of(run, path.stem))


def _figure(run: Run, path: Path) -> _Figure:
    content = path.read_bytes()
    source = f"data:{_MEDIA[path.suffix]};base64,{base64.b64encode(content).decode()}"
    return _Figure(caption_of(run, path.stem), source, Tiling.in_file(content))


def _render(template: str, run: Run, files: list[Path], **variables: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("epi_cli.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template(template).render(
        manifest=run.manifest,
        answer=answer_of(run),
        warnings=[
            f"{each.label}: {each}" for each in run.findings if each.text in run.results["warnings"]
        ],
        figures=[_figure(run, path) for path in files],
        **variables,
    )


def render_page(run: Run) -> str:
    config = (run.folder / "config.yaml").read_text("utf-8")
    return _render("report.html.jinja", run, _figure_files(run), config=config)


def render_cell(run: Run) -> str:
    """The answer, its tables and the first figure, to go within another page."""
    return _render("cell.html.jinja", run, _figure_files(run)[:1], folder=run.folder)
