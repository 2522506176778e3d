"""Reading text files in the encodings that people save them in."""

import codecs
import math
import re
from pathlib import Path

from charset_normalizer import from_bytes
from charset_normalizer.utils import identify_sig_or_bom

from epi_cli.errors import InputError, suggest
from epi_cli.progress import Progress

_COMMENT = re.compile(r"(^|\s)#.*")
# A byte that has no character, or three accented letters in a row, which Western languages rarely have.
_GARBLED = re.compile(r"\ufffd|[^\x00-\x7f]{3}")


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
    chosen = identify_sig_or_bom(content)[0] or encoding or _unicode_form(content) or "cp1252"
    try:
        chosen = codecs.lookup(chosen).name
        text = content.decode(chosen)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"the file is not {chosen} text.", remedy, place=f"{path}:{line}"
        ) from None
    except (LookupError, ValueError):
        raise InputError(f"the file cannot be read as {chosen}.", remedy, place=str(path)) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n"), chosen


def decode_config(content: bytes, path: Path, progress: Progress) -> str:
    """A config's text. One that is not Unicode is read as Windows-1252 only if that looks right."""
    remedy = "Save it as UTF-8."
    try:
        return decode(content, path, remedy, _unicode_form(content) or "utf-8")[0]
    except InputError as error:
        first_stray = error.place
    is_mostly_utf8 = not content.decode("utf-8", "ignore").isascii()
    text = content.decode("utf-8-sig" if is_mostly_utf8 else "cp1252", "replace")
    lines = re.split(r"\r\n?|\n", text)
    for number, line in enumerate(lines, 1):
        if re.search("\ufffd" if is_mostly_utf8 else _GARBLED, _COMMENT.sub("", line)):
            raise InputError(
                "this line is not UTF-8, and makes no sense as Windows-1252. The file may have a "
                "stray byte, or be in an encoding such as cp1251 or GBK.",
                remedy,
                place=f"{path}:{number}",
            )
    reading = "UTF-8 all the same" if is_mostly_utf8 else "Windows-1252"
    progress.warn(
        "encoding",
        f"{first_stray} is not UTF-8, and the file is read as {reading}. If it is in another "
        f"encoding, such as cp1251 or GBK, its text is garbled. {remedy}",
    )
    return "\n".join(lines)


def _unicode_form(content: bytes) -> str | None:
    """The form of Unicode that a file without a mark is in, if any.

    Text without a zero byte is not UTF-16. Given a free choice, charset-normalizer takes some short
    Windows-1252 files for that, and some UTF-8 files for Windows-1252.
    """
    forms = ["utf_8", "utf_16_le", "utf_16_be"] if b"\0" in content else ["utf_8"]
    match = from_bytes(content, cp_isolation=forms, threshold=math.inf).best()
    return None if match is None else match.encoding
