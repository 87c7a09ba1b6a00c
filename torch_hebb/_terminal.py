"""Text from a file or a user, in a form that a terminal shows and does not obey."""

import re
import unicodedata

_HARMLESS = re.compile("[\u200c\u200d\udca0-\udcff]")
"""The joiners that some scripts need, and the printable bytes of a file name in a legacy code."""


def printable(text: object, *, keep: str = "") -> str:
    r"""Return text with an escape for each character that is not visible, a space, or in ``keep``.

    Example:
        >>> print(printable("\x1b[2Jgröße\n"))
        \x1b[2Jgröße\n
    """

    def shown(character: str) -> str:
        safe = character.isprintable() or unicodedata.category(character) == "Zs"
        if safe or character in keep or _HARMLESS.match(character):
            return character
        return character.encode("unicode_escape").decode()

    return re.sub("[^ -~]", lambda found: shown(found[0]), str(text))
