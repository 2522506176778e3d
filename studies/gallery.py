"""The page that shows every figure."""

import shlex
from importlib import import_module
from pathlib import Path

import jinja2

from studies import STUDIES
from studies.figure import figures_of
from studies.recipe import FOLDER


def write_gallery() -> None:
    template = Path(__file__).with_name("gallery.html.jinja").read_text("utf-8")
    studies = [
        {
            "name": study,
            "title": title,
            "omitted": getattr(import_module(f"studies.figures.{study}"), "OMITTED", {}),
            "figures": [
                {
                    "heading": figure.heading,
                    "file": figure.file(study).relative_to(FOLDER),
                    "runs": {
                        f"epi {shlex.join(recipe.arguments)}": recipe.folder.relative_to(FOLDER)
                        for recipe in figure.recipes
                    },
                }
                for figure in figures_of(study).values()
            ],
        }
        for study, title in STUDIES.items()
    ]
    page = jinja2.Template(template, autoescape=True, undefined=jinja2.StrictUndefined)
    (FOLDER / "index.html").write_text(page.render(studies=studies), "utf-8")
