"""Fonts for the scripts that Matplotlib's own font lacks, such as Chinese."""

from contextlib import suppress
from functools import cache
from pathlib import Path

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

OWN_FONT = "DejaVu Sans"


def fonts_for(text: str) -> tuple[str, ...]:
    """Font families that together have the text's letters, as far as the system has any."""
    if text.isascii():
        return (OWN_FONT,)
    return (OWN_FONT, *_further_fonts(frozenset(ord(each) for each in set(text) if each.isalnum())))


@cache
def _further_fonts(letters: frozenset[int]) -> list[str]:
    lacking = letters - FT2Font(font_manager.findfont(OWN_FONT)).get_charmap().keys()
    families = []
    for path in sorted(font_manager.findSystemFonts(), key=_rank) if lacking else []:
        with suppress(OSError, RuntimeError, NotImplementedError):  # As for a font of bitmaps.
            font = FT2Font(path)
            if found := set(filter(font.get_char_index, lacking)):
                # Matplotlib's own list misses a font that was installed after its first use.
                font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                lacking -= found
        if not lacking:
            break
    return families


def _rank(path: str) -> tuple[bool, bool, str]:
    """Upright fonts without serifs come first, to match the rest."""
    name = Path(path).name.casefold()
    return (
        any(style in name for style in ("bold", "italic", "serif", "mono")),
        "sans" not in name,
        name,
    )
