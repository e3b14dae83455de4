"""The user's labels in figures: never read as mathematics, cut to a length that fits, and in a font that has them."""

import contextlib
import functools
import unicodedata
from collections.abc import Iterable
from typing import Any

from matplotlib import font_manager

from jaxroy.data.files.writing import printable

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def shorten(label: Any, limit: int = 40) -> str:
    """The label with its middle left out if it is wider than `limit` letters, since names often differ at the end."""
    text = printable(label)
    width = sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in text)
    if width <= limit:
        return text
    half = max(1, (limit - 1) * len(text) // (2 * width))
    return f"{text[:half]}…{text[-half:]}"


def fallback_fonts(texts: Iterable[str], first: font_manager.FontProperties) -> tuple[list[str], str]:
    """Installed font families that have the letters that `first` lacks, and the letters that none has."""
    missing = {letter for text in texts for letter in text if not letter.isascii()}
    missing -= _letters(font_manager.findfont(first), frozenset(missing))
    families = []
    upright = (font for font in font_manager.fontManager.ttflist if font.style == "normal")
    for font in sorted(upright, key=lambda font: (font.weight != 400, font.name)) if missing else ():
        if "last resort" not in font.name.lower() and (found := _letters(font.fname, frozenset(missing))):
            families.append(font.name)
            missing -= found
        if not missing:
            break
    return families, "".join(sorted(missing))


@functools.lru_cache(maxsize=4096)
def _letters(path: str, wanted: frozenset[str]) -> set[str]:
    with contextlib.suppress(OSError, RuntimeError):  # a font that has been removed, or that FreeType cannot read
        font = font_manager.get_font(path)
        return {letter for letter in wanted if font.get_char_index(ord(letter))}
    return set()
