"""`epi init`: write a config to start from."""

import json
from pathlib import Path

from epi_cli.errors import InputError
from epi_cli.spec.json_schema import json_schema

SCHEMA_FILE = "epi.schema.json"


def schema_text() -> str:
    return json.dumps(json_schema(), indent=2) + "\n"


def write_starter(path: Path) -> Path:
    """Write the config, and beside it the schema for editors. No file is ever replaced."""
    if path.suffix not in (".yaml", ".yml"):
        path = path / "epi.yaml"
    starter = Path(__file__).with_name("starter.yaml").read_text("utf-8")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(f"# yaml-language-server: $schema={SCHEMA_FILE}\n{starter}")
        if not (schema := path.with_name(SCHEMA_FILE)).exists():
            schema.write_text(schema_text(), "utf-8")
    except FileExistsError as error:
        raise InputError(
            f"{error.filename} is already there.", "Give another name: epi init other.yaml"
        ) from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}.", "Choose another place."
        ) from None
    return path
