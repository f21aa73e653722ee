"""Installed fonts for the scripts that Matplotlib's own font lacks, such as Chinese and Japanese."""

import os
from functools import cache

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text


def cover(text: Text) -> None:
    """Give the text as many fallback fonts as its characters need."""
    if text.get_text().isascii():
        return
    own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
    if families := _families(_lacking(own, frozenset(text.get_text()))):
        text.set_fontfamily([*text.get_fontfamily(), *families])
        text.set_fontweight("normal")  # Few of these fonts have a bold face.


@cache
def _families(missing: frozenset[str]) -> tuple[str, ...]:
    """Greedily, so that one font draws a whole name where it can."""
    if not missing or not _installed():
        return ()
    font = min(_installed(), key=lambda one: len(_lacking(one, missing)))
    if (left := _lacking(font, missing)) == missing:
        return ()
    if all(entry.fname != font.fname for entry in font_manager.fontManager.ttflist):
        font_manager.fontManager.addfont(os.fsdecode(font.fname))  # It is newer than Matplotlib's list.
    return (font.family_name, *_families(left))


def _lacking(font: FT2Font, characters: frozenset[str]) -> frozenset[str]:
    return frozenset(one for one in characters if not font.get_char_index(ord(one)))


@cache
def _installed() -> list[FT2Font]:
    """One face of each family, with the plain sans-serif ones first."""
    by_family: dict[str, FT2Font] = {}
    for path in sorted(font_manager.findSystemFonts()):
        try:
            font = FT2Font(path)
        except (OSError, RuntimeError):
            continue
        # A last-resort font has a box for every character.
        is_usable = font.scalable and "lastresort" not in font.family_name.lower().replace(" ", "")
        if is_usable and (font.family_name not in by_family or font.style_name == "Regular"):
            by_family[font.family_name] = font
    return sorted(by_family.values(), key=lambda one: "Sans" not in one.family_name)
