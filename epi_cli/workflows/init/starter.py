"""The starter config, and writing any new config with the files that go beside it."""

import json
from collections.abc import Mapping
from pathlib import Path

from epi_cli.errors import InputError
from epi_cli.spec.json_schema import json_schema

SCHEMA_FILE = "epi.schema.json"


def schema_text() -> str:
    return json.dumps(json_schema(), indent=2) + "\n"


def config_file(path: Path) -> Path:
    """Where the config goes, from a file's name or a folder's."""
    return path if path.suffix in (".yaml", ".yml") else path / "epi.yaml"


def write_starter(path: Path) -> Path:
    return write_new(path, Path(__file__).with_name("starter.yaml").read_text("utf-8"), {})


def write_new(path: Path, text: str, beside: Mapping[str, bytes]) -> Path:
    """Write a config, the files `beside` it, and the schema for editors. No file is ever replaced."""
    path = config_file(path)
    files = {path.parent / name: content for name, content in beside.items()}
    try:
        if path.exists() or path in files:
            raise InputError(f"{path} is already there.", "Give another name: epi init other.yaml")
        for file, content in files.items():
            if file.exists() and file.read_bytes() != content:
                raise InputError(
                    f"the example needs its own {file}, and another is there.",
                    "Give it a new folder, as in: epi init example/ --example NAME",
                )
        files[path.with_name(SCHEMA_FILE)] = schema_text().encode()
        files[path] = f"# yaml-language-server: $schema={SCHEMA_FILE}\n{text}".encode()
        for file, content in files.items():
            if not file.exists():
                file.parent.mkdir(parents=True, exist_ok=True)
                with file.open("xb") as stream:
                    stream.write(content)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}.", "Choose another place."
        ) from None
    return path
