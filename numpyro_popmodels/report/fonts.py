"""Find fonts for labels in a script that Matplotlib's own font lacks, which it would draw as boxes."""

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@functools.cache
def _letters(path: str) -> frozenset[int]:
    from matplotlib.ft2font import FT2Font

    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):  # a damaged font, or one of pictures
        return frozenset()


def lacking(figure: "Figure") -> set[str]:
    """The characters of a figure's text that its usual font cannot draw."""
    from matplotlib import font_manager
    from matplotlib.text import Text

    unusual = {letter for text in figure.findobj(Text) for letter in text.get_text() if not letter.isascii()}
    if not unusual:
        return set()
    known = _letters(font_manager.findfont(font_manager.FontProperties()))
    return {letter for letter in unusual if ord(letter) not in known}


def installed_for(letters: Iterable[str]) -> tuple[list[str], set[str]]:
    """Installed font families that have these characters, and the characters that none has."""
    from matplotlib import font_manager

    families, left = [], set(letters)
    for name in sorted({font.name for font in font_manager.fontManager.ttflist}):
        if not left:
            break
        if name.replace(" ", "").lower().startswith("lastresort"):  # its glyphs are the boxes
            continue
        path = font_manager.findfont(font_manager.FontProperties(family=[name]))
        if covered := {letter for letter in left if ord(letter) in _letters(path)}:
            families.append(name)
            left -= covered
    return families, left


def add_families(figure: "Figure", families: list[str]) -> None:
    """Let all of a figure's text fall back on these fonts."""
    from matplotlib.text import Text

    for text in figure.findobj(Text):
        text.set_fontfamily([*text.get_fontfamily(), *families])
