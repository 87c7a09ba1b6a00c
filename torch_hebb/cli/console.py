"""Output that no code page can stop, and in which no text of a file can steer the terminal."""

import codecs
import io
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO

from torch_hebb._terminal import printable

_SPELLINGS = {"×": "x", "±": "+/-", "−": "-", "–": "-", "→": "->", "≥": ">=", "≤": "<=", "…": "..."}

_REDRAW = re.compile(r"\r|(\x1b\[A)+\Z")
"""How a progress bar begins a write: at the start of its line, or by going up to that line."""


def _spell(error: UnicodeError) -> tuple[str | bytes, int]:
    """Replace the first character that a stream's encoding lacks."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    if "\udc80" <= character <= "\udcff" and not error.encoding.startswith(("utf-16", "utf-32")):
        return bytes([ord(character) - 0xDC00]), error.start + 1  # a raw byte of a file's name
    escaped = character.encode("ascii", "backslashreplace").decode()
    return _SPELLINGS.get(character, escaped), error.start + 1


codecs.register_error("torch_hebb.spell", _spell)


class _Escaping:
    """A stream that writes control characters as their escapes."""

    def __init__(self, stream: TextIO) -> None:
        self.unescaped = stream

    def write(self, text: str) -> int:
        start = redraw.end() if (redraw := _REDRAW.match(text)) else 0
        self.unescaped.write(text[:start] + printable(text[start:], keep="\n\t"))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.unescaped, name)


@contextmanager
def tolerant_output() -> Iterator[None]:
    """Inside the block, print as an escape what the console would obey, or cannot show."""
    streams = [each for each in (sys.stdout, sys.stderr) if isinstance(each, io.TextIOWrapper)]
    handlers = [stream.errors for stream in streams]
    for stream in streams:
        stream.reconfigure(errors="torch_hebb.spell")
    try:
        with redirect_stdout(_Escaping(sys.stdout)), redirect_stderr(_Escaping(sys.stderr)):
            yield
    finally:
        for stream, handler in zip(streams, handlers, strict=True):
            stream.reconfigure(errors=handler)
