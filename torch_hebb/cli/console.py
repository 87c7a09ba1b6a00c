"""Output that no code page can stop."""

import codecs
import io
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_SPELLINGS = {"×": "x", "±": "+/-", "−": "-", "–": "-", "→": "->", "≥": ">=", "≤": "<=", "…": "..."}


def _spell(error: UnicodeError) -> tuple[str | bytes, int]:
    """Replace the first character that a stream's encoding lacks."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    if "\udc80" <= character <= "\udcff" and not error.encoding.startswith(("utf-16", "utf-32")):
        return bytes([ord(character) - 0xDC00]), error.start + 1  # a raw byte of a file's name
    escaped = character.encode("ascii", "backslashreplace").decode()
    return _SPELLINGS.get(character, escaped), error.start + 1


codecs.register_error("torch_hebb.spell", _spell)


@contextmanager
def tolerant_output() -> Iterator[None]:
    """Inside the block, print what the console cannot show in ASCII, or as an escape sequence."""
    streams = [each for each in (sys.stdout, sys.stderr) if isinstance(each, io.TextIOWrapper)]
    handlers = [stream.errors for stream in streams]
    for stream in streams:
        stream.reconfigure(errors="torch_hebb.spell")
    try:
        yield
    finally:
        for stream, handler in zip(streams, handlers, strict=True):
            stream.reconfigure(errors=handler)
