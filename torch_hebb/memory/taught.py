"""Which patterns a memory has been taught, so that a monitor can judge it by all of them.

They are kept beside the layer and not in it, so no file, copy or pickle of a memory holds them.
"""

import zlib
from collections.abc import Iterable
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torch_hebb.nn.layer import PlasticLayer

MOST_PATTERNS, MOST_BITS = 8192, 2**25
"""Of more patterns than this, or of more neurons in all of them, a uniform sample is kept."""


class StoredPatterns:
    """Distinct pairs of a pattern and its target, at one bit for each neuron."""

    def __init__(self, neurons: int) -> None:
        self._neurons, self._most = neurons, min(max(MOST_BITS // neurons, 256), MOST_PATTERNS)
        self._pairs: dict[bytes, None] = {}
        # A sample by hash makes the same choice however often a pattern comes again.
        self._hash_limit = 2**32

    def add(self, patterns: Tensor, targets: Tensor) -> None:
        """Note ``(count, neurons)`` states of either coding."""
        bits = _packed(patterns)
        rows = np.hstack([bits, bits if targets is patterns else _packed(targets)]).copy("C")
        pairs = rows.view(f"V{rows.shape[1]}").ravel().tolist()
        self._pairs |= self._sampled(pairs)
        while len(self._pairs) > self._most:
            self._hash_limit = self._hash_limit * 3 // 4
            self._pairs = self._sampled(self._pairs)

    def _sampled(self, pairs: Iterable[bytes]) -> dict[bytes, None]:
        limit = self._hash_limit
        return dict.fromkeys(k for k in pairs if limit == 2**32 or zlib.crc32(k) < limit)

    def unpacked(self) -> tuple[Tensor, Tensor]:
        """Return the patterns and their targets as bools, in the order of their first storage."""
        packed = np.frombuffer(b"".join(self._pairs), np.uint8)
        packed = packed.reshape(-1, 2, -(-self._neurons // 8))
        sides = (np.unpackbits(packed[:, side], axis=1, count=self._neurons) for side in (0, 1))
        patterns, targets = (torch.from_numpy(each.view(bool)) for each in sides)
        return patterns, targets


def _packed(states: Tensor) -> np.ndarray:
    return np.packbits(states.float().numpy(force=True) > 0, axis=1)


_STORED: WeakKeyDictionary[PlasticLayer, StoredPatterns] = WeakKeyDictionary()


def of(memory: PlasticLayer) -> StoredPatterns:
    """Return what a memory has been taught."""
    if memory not in _STORED:
        _STORED[memory] = StoredPatterns(memory.in_features)
    return _STORED[memory]


def clear(memory: PlasticLayer) -> None:
    """Forget the patterns of a memory whose weights are replaced."""
    _STORED.pop(memory, None)
