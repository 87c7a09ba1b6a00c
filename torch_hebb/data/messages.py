"""What the readers and the commands tell their users."""

import os
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches

_NOTES: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def note(text: str) -> None:
    """Warn of a guess or of something that was left out. Within :func:`reporting`, that waits."""
    if (notes := _NOTES.get()) is None:
        warnings.warn(text, stacklevel=3)
    else:
        notes.append(text)


@contextmanager
def reporting(table: object) -> Iterator[list[str]]:
    """Name a file in any error of the block, or else in its notes, each of which is given once."""
    notes: list[str] = []
    name, token = f"{table}: " if isinstance(table, str | os.PathLike) else "", _NOTES.set(notes)
    try:
        yield notes
    except ValueError as error:
        raise ValueError(f"{name}{error}") from None
    finally:
        _NOTES.reset(token)
    for text in dict.fromkeys(notes):
        warnings.warn(f"{name}{text}", stacklevel=4)


def hint(word: str, known: Collection[str]) -> str:
    """Return the end of a message about a misspelt name, if one that is ``known`` is close."""
    spellings = {each.lower(): each for each in sorted(known, reverse=True)}
    close = get_close_matches(word.lower(), spellings, 1)
    return f"; did you mean {spellings[close[0]]!r}?" if close else ""


def some(items: Collection[str], most: int = 12) -> str:
    """Return the first few items, and the number of the others."""
    more = len(items) - most
    return ", ".join([*items][:most]) + (f" and {more:,} more" if more > 0 else "")


def listed(names: Collection[str]) -> str:
    """Return the first few names, quoted."""
    return some([repr(name[:40]) for name in names])
