"""Names that a figure can show."""

from collections.abc import Sequence

from matplotlib import font_manager, rcParams


def legible(names: Sequence[str]) -> list[str]:
    """Return the names, with its index in place of any whose letters the fonts would draw as boxes.

    To see such names, add a font that has their letters to ``rcParams["font.family"]``.
    """
    paths = [
        font_manager.findfont(font_manager.FontProperties(family=[family]))
        for family in rcParams["font.family"]
    ]
    letters = set().union(*(font_manager.get_font(path).get_charmap() for path in paths))
    return [
        name if letters.issuperset(map(ord, name)) else f"#{index}"
        for index, name in enumerate(names)
    ]
