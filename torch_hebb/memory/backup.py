"""Undoing a loop that learns in place, without a second copy of a large memory."""

import tempfile
import threading

import numpy as np

IN_MEMORY = 2**26
"""The bytes that are kept in memory. More go to a nameless temporary file."""


class Backup:
    """The earlier values of slices of a flat array. Several threads may add to it.

    A slice of zeros, which is all that a fresh memory has, takes no room.
    """

    def __init__(self, values: np.ndarray) -> None:
        self._values = values
        self._places: dict[tuple[int, int], int | None] = {}
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY)  # noqa: SIM115
        self._lock = threading.Lock()

    def keep(self, start: int, stop: int) -> None:
        """Remember ``values[start:stop]`` as it is now, unless it was kept before."""
        if (start, stop) in self._places:
            return
        part, place = self._values[start:stop], None
        if part.view(np.uint32).max(initial=0):  # as integers, which is faster and sees NaN
            with self._lock:
                place = self._file.tell()
                self._file.write(part.data)
        self._places[start, stop] = place

    def restore(self) -> None:
        """Put back all that was kept."""
        for (start, stop), place in self._places.items():
            if place is None:
                self._values[start:stop] = 0
            else:
                self._file.seek(place)
                self._file.readinto(self._values[start:stop].data)

    def close(self) -> None:
        self._file.close()
