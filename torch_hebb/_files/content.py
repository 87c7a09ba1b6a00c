"""Checks of what a file has unpacked to, before any of it is copied or walked through."""

import math
from collections import Counter
from typing import Any

from torch import Tensor

from torch_hebb._files.archive import MAX_NESTING, RefusedError

SPARE_BYTES, GROWTH = 2**24, 16
"""The content may take this many bytes, plus this many times the size of its file.

It can take more than the file does because tensors may be views of the same numbers, as tied
weights are, and because one list may stand in several places.
"""

_BYTES_PER_VALUE = 32


def plain_copy(content: object, file_size: int) -> Any:
    """Return the content in new containers, or refuse it if it is out of proportion to its file.

    The copy has none of the attributes with which a file could steer ``load_state_dict``.
    """
    room = limit = SPARE_BYTES + GROWTH * file_size

    def copy(value: Any, depth: int) -> Any:
        nonlocal room
        room -= _BYTES_PER_VALUE
        if isinstance(value, Tensor):  # an empty tensor counts too, as its other sizes may be huge
            room -= math.prod(max(size, 1) for size in value.shape) * value.element_size()
        elif isinstance(value, str | bytes):
            room -= len(value)
        if room < 0 or depth > MAX_NESTING:
            raise RefusedError(
                f"its {file_size:,} bytes would expand to more than the limit of {limit:,}"
            )
        if isinstance(value, dict):
            items = {copy(key, depth + 1): copy(item, depth + 1) for key, item in value.items()}
            return Counter(items) if isinstance(value, Counter) else items
        if isinstance(value, list | tuple | set):
            return type(value)([copy(item, depth + 1) for item in value])
        return value.detach() if isinstance(value, Tensor) else value

    return copy(content, 0)
