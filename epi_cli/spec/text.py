"""Reading text files in the encodings that people save them in."""

import codecs
from pathlib import Path

from epi_cli.errors import InputError, suggest

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes."""
    try:
        with path.open("rb") as file:
            content = b"" if path.stat().st_size > limit else file.read(limit + 1)
            is_too_large = max(path.stat().st_size, len(content)) > limit
    except FileNotFoundError:
        beside = [
            other.name for other in sorted(path.parent.glob("*")) if other.suffix == path.suffix
        ]
        remedy = suggest(path.name, beside, "That folder has") or "Check the path."
        raise InputError(f"there is no file {path}.", remedy) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {reason}.", "Name a readable file.") from None
    if is_too_large:
        raise InputError(f"{path} is larger than {limit // 2**20} MB.", "Use a smaller file.")
    return content


def decode(content: bytes, path: Path, remedy: str, encoding: str | None = None) -> tuple[str, str]:
    """Text with plain newlines, and its encoding: by its mark, as given, UTF-8, or else Windows-1252."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    chosen = marked or encoding or _unmarked(content)
    try:
        text = content.decode(chosen)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"the file is not {chosen} text.", remedy, place=f"{path}:{line}"
        ) from None
    except (LookupError, UnicodeError):
        raise InputError(f"the file cannot be read as {chosen}.", remedy, place=str(path)) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), chosen


def is_legacy(content: bytes) -> bool:
    """Whether text is in no Unicode encoding."""
    is_marked = content.startswith(tuple(mark for mark, _ in _MARKS))
    return not is_marked and _unmarked(content) == "cp1252"


def _unmarked(content: bytes) -> str:
    """UTF-16 without its mark shows as a zero in every other byte."""
    head = content[:200]
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    if head[::2].count(0) > len(head) / 4:
        return "utf-16-be"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
