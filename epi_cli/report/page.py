"""`report.html`: one page that needs no other file, no script and no network."""

import base64
from pathlib import Path
from typing import NamedTuple

import jinja2

from epi_cli.report.answers.registry import answer_of
from epi_cli.report.captions import CAPTIONS, WHOLE_PATHS
from epi_cli.store.run import Run

_MEDIA = {".png": "image/png", ".svg": "image/svg+xml"}


class _Figure(NamedTuple):
    rank: float
    title: str
    caption: str
    source: str


def _figure(run: Run, path: Path) -> _Figure:
    """A file is named by its kind, and perhaps then by a series or a page."""
    kinds = list(CAPTIONS)
    kind = next((name for name in kinds if f"{path.stem}_".startswith(f"{name}_")), "")
    title, caption = CAPTIONS.get(kind, ("Figure", ""))
    rank: float = kinds.index(kind) if kind else len(kinds)
    if kind == "fit" and run.has("one_step.csv"):
        (title, caption), rank = WHOLE_PATHS, kinds.index("trajectories") - 0.5
    if detail := path.stem.removeprefix(kind).removeprefix("_"):
        title += f": {detail}"
    source = f"data:{_MEDIA[path.suffix]};base64,{base64.b64encode(path.read_bytes()).decode()}"
    return _Figure(rank, title, caption, source)


def render_page(run: Run) -> str:
    files = [path for path in (run.folder / "figures").glob("*") if path.suffix in _MEDIA]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("epi_cli.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template("report.html.jinja").render(
        manifest=run.manifest,
        answer=answer_of(run),
        warnings=[str(each) for each in run.findings if each.text in run.results["warnings"]],
        figures=sorted(_figure(run, path) for path in files),
        config=(run.folder / "config.yaml").read_text("utf-8"),
    )
