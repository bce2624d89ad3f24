"""Users' names in a plot: as they were typed, in whatever font has their letters."""

import functools
import logging
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

import matplotlib
from matplotlib import font_manager
from matplotlib.font_manager import FontProperties
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

STYLE = {"font.size": 9, "pdf.fonttype": 42, "text.usetex": False}  # journals refuse Type 3
PLACEHOLDERS = "Last Resort"
"""matplotlib's font that has a box for every letter."""


def _has(path: str, letter: str) -> bool:
    with suppress(OSError, RuntimeError):
        return bool(font_manager.get_font(path).get_char_index(ord(letter)))
    return False


@functools.cache
def _installed() -> list[font_manager.FontEntry]:
    """With those that came after matplotlib made its list, and the upright ones first."""
    manager = font_manager.fontManager
    for path in {*font_manager.findSystemFonts()} - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError, NotImplementedError):  # such as a font of pictures
            manager.addfont(path)
    fonts = [font for font in manager.ttflist if not font.name.startswith(PLACEHOLDERS)]
    return sorted(fonts, key=lambda font: (font.style != "normal", font.weight != 400, font.name))


@functools.cache
def _family(letter: str) -> str | None:
    """A font that has `letter`: "" for the usual one, and None if there is none."""
    if letter.isspace() or _has(font_manager.findfont(FontProperties()), letter):
        return ""
    return next((font.name for font in _installed() if _has(font.fname, letter)), None)


def _is_mathtext(name: str) -> bool:
    dollars = name.count("$") - name.count(r"\$")
    if not dollars or dollars % 2:
        return False
    try:
        for line in name.split("\n"):
            MathTextParser("path").parse(line)
    except (ValueError, RecursionError):
        return False
    return True


def write(text: Text, name: str) -> None:
    """Valid mathtext is rendered, and anything else is shown letter for letter."""
    is_mathtext = _is_mathtext(name)
    usual, others = text.get_fontfamily(), [*dict.fromkeys(filter(None, map(_family, name)))]
    family = [*others, *usual] if is_mathtext else [*usual, *others]  # mathtext takes one font
    text.set(text=name, parse_math=is_mathtext, fontfamily=family)


@contextmanager
def lettering(names: Iterable[str]) -> Iterator[None]:
    """The style of all plots, with one warning in place of matplotlib's many."""
    if lacking := "".join(c for c in dict.fromkeys("".join(names)) if _family(c) is None):
        print(
            f"warning: No installed font has the letters {lacking[:20]}, so the plots show boxes; "
            "install one, such as Noto Sans CJK, and run unfolded-uamp plot.",
            file=sys.stderr,
        )
    logger = logging.getLogger("matplotlib")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with matplotlib.rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            yield
    finally:
        logger.setLevel(level)
