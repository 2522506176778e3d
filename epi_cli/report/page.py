"""`report.html`: one page that needs no other file, no script and no network."""

import base64

import jinja2

from epi_cli.report.answers.registry import answer_of
from epi_cli.store.run import Run

_MEDIA = {".png": "image/png", ".svg": "image/svg+xml"}
# Those that answer the question come before those that check the answer.
_FIRST = (
    "forecast",
    "backtest",
    "variants",
    "plan",
    "comparison",
    "calibration",
    "profile",
    "surprise",
    "fit",
    "series",
    "trajectories",
    "strata",
)


def _rank(stem: str) -> tuple[int, str]:
    return next(
        (index for index, name in enumerate(_FIRST) if stem.startswith(name)), len(_FIRST)
    ), stem


def render_page(run: Run) -> str:
    files = sorted((run.folder / "figures").glob("*"), key=lambda path: _rank(path.stem))
    figures = [
        (
            path.stem.replace("_", " "),
            f"data:{_MEDIA[path.suffix]};base64,{base64.b64encode(path.read_bytes()).decode()}",
        )
        for path in files
        if path.suffix in _MEDIA
    ]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("epi_cli.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return environment.get_template("report.html.jinja").render(
        manifest=run.manifest,
        answer=answer_of(run),
        warnings=run.results["warnings"],
        figures=figures,
        config=(run.folder / "config.yaml").read_text("utf-8"),
    )
