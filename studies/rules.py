"""The Make rules for every run and every figure."""

import shlex
from collections.abc import Iterator
from pathlib import Path

import yaml

from studies import STUDIES, runs
from studies.figure import figures_of
from studies.recipe import FOLDER, Recipe
from studies.verify import recipes_to_verify


def all_recipes() -> list[Recipe]:
    return [value for value in vars(runs).values() if isinstance(value, Recipe)]


def _done(recipe: Recipe) -> str:
    """The file that a run writes last."""
    return f"{recipe.folder}/report.html"


def _ancestry(config: Path) -> list[Path]:
    parent = yaml.load(config.read_text("utf-8"), yaml.BaseLoader).get("extends")
    return [config, *(_ancestry(config.parent / parent) if parent else ())]


def _command_file(recipe: Recipe, command: str) -> Path:
    """A file that is rewritten only when the command changes, for the run to depend on."""
    file = FOLDER / "commands" / f"{recipe.folder.name}.txt"
    if not file.is_file() or file.read_text("utf-8") != command:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(command, "utf-8")
    return file


def _rules() -> Iterator[str]:
    for recipe in all_recipes():
        command = shlex.join(
            [*recipe.arguments, "--out", str(recipe.folder), "--no-plots", "--quiet"]
        )
        inputs = " ".join(map(str, [_command_file(recipe, command), *_ancestry(recipe.config)]))
        # Exit code 3 is for chains that lie apart, which the figures then say at their foot.
        run = f"$(BIN)/epi {command} || [ $$? = 3 ]"
        yield f"{_done(recipe)}: {inputs} $(ENGINES)\n\t@rm -rf $(@D)\n\t{run}"
    for study in STUDIES:
        for number, figure in figures_of(study).items():
            file, needs = figure.file(study), " ".join(map(_done, figure.recipes))
            yield f".PHONY: figure-{study}-{number}\nfigure-{study}-{number} figures-{study}: {file}"
            yield f"{FOLDER}/index.html: {file}"
            yield (
                f"{file}: {needs} studies/figures/{study}.py $(DRAWING)\n"
                f"\t@rm -f $(@D)/{number}-*.png\n\t$(BIN)/python -m studies draw {study} {number}"
            )
        yield f".PHONY: figures-{study}"
    yield f"verify: {' '.join(map(_done, recipes_to_verify()))}"


def write_rules() -> None:
    rules = "\n".join(["# Written by `python -m studies rules`.", *_rules(), ""])
    (FOLDER / "rules.mk").write_text(rules, "utf-8")
