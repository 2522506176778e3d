"""Reading text files in the encodings that people save them in."""

import codecs
import re
from pathlib import Path

from epi_cli.errors import InputError, suggest
from epi_cli.progress import Progress

_COMMENT = re.compile(r"(^|\s)#.*")
# A byte that has no character; three accented letters in a row, which Western languages rarely have;
# or a UTF-8 pair read as two characters.
_GARBLED = re.compile(r"\ufffd|[^\x00-\x7f]{3}|[\u00c2-\u00cf][\u00a0-\u00bf]")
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


def decode_config(content: bytes, path: Path, progress: Progress) -> str:
    """A config's text. One that is not Unicode is read as Windows-1252 only if that looks right."""
    remedy = "Save it as UTF-8."
    if content.startswith(tuple(mark for mark, _ in _MARKS)) or _unmarked(content) != "cp1252":
        return decode(content, path, remedy)[0]
    # Bytes that are not UTF-8 come through as lone surrogates.
    escaped = re.split(r"\r\n?|\n", content.decode("utf-8", "surrogateescape"))
    strays = [n for n, line in enumerate(escaped) if re.search("[\udc80-\udcff]", line)]
    is_mostly_utf8 = any(not line.isascii() for n, line in enumerate(escaped) if n not in strays)
    text = content.decode("utf-8" if is_mostly_utf8 else "cp1252", "replace")
    lines = re.split(r"\r\n?|\n", text)
    for number in strays:
        if _GARBLED.search(_COMMENT.sub("", lines[number])):
            raise InputError(
                "this line is not UTF-8, and makes no sense as Windows-1252. The file may have a "
                "stray byte, or be in an encoding such as cp1251 or GBK.",
                remedy,
                place=f"{path}:{number + 1}",
            )
    reading = "UTF-8 all the same" if is_mostly_utf8 else "Windows-1252"
    progress.warn(
        f"{path}:{strays[0] + 1} is not UTF-8, and the file is read as {reading}. If it is in another "
        f"encoding, such as cp1251 or GBK, its text is garbled. {remedy}"
    )
    return "\n".join(lines)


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
