"""The example configs, which are `configs/` in a checkout and `epi_cli/examples/` once installed."""

import re
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from epi_cli.errors import InputError, quoted, suggest
from epi_cli.workflows.init.starter import write_new

_PACKAGE = Path(__file__).parents[2]
_COMMAND = re.compile(r"`epi ([a-z-]+)`")


class Example(NamedTuple):
    names: list[str]
    section: str
    description: str
    command: str


def _folder() -> Path:
    installed = _PACKAGE / "examples"
    return installed if installed.is_dir() else _PACKAGE.parent / "configs"


def _index() -> list[Example]:
    """The rows of the tables in the folder's README. A row or its heading names the command."""
    examples, section = [], ""
    for line in (_folder() / "README.md").read_text("utf-8").splitlines():
        if line.startswith("## "):
            section = line.removeprefix("## ")
        elif line.startswith("| ["):
            links, description = (cell.strip() for cell in line.strip("|").split("|"))
            command = _COMMAND.findall(description + section)[0]
            examples.append(Example(re.findall(r"\[(\w+)\]", links), section, description, command))
    return examples


def listed() -> str:
    lines = []
    for section, examples in groupby(_index(), lambda example: example.section):
        lines += [
            section,
            *(f"  {', '.join(example.names)}: {example.description}" for example in examples),
            "",
        ]
    return "\n".join([*lines, "To copy one: epi init --example NAME"]).replace("`", "")


def write_example(path: Path, name: str) -> tuple[Path, str]:
    """Copy an example, and all that it refers to. Return its path, and the command that it is for."""
    commands = {known: example.command for example in _index() for known in example.names}
    name = name.removeprefix("configs/").removesuffix(".yaml")
    if name not in commands:
        raise InputError(
            f"there is no example {quoted(name)}.", suggest(name, commands, "`epi init --list` has")
        )
    text = (_folder() / f"{name}.yaml").read_text("utf-8")
    return write_new(path, text, _files_behind(text)), commands[name]


def _files_behind(text: str) -> dict[str, bytes]:
    """The configs and the inputs that a config names, however indirectly."""
    files = {}
    for name in re.findall(r"[\w/]+\.(?:yaml|csv)\b", re.sub(r"#.*", "", text)):
        if (_folder() / name).is_file():
            files[name] = (_folder() / name).read_bytes()
            if name.endswith(".yaml"):
                files |= _files_behind(files[name].decode())
    return files
