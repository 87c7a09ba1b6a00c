"""The output of frozen modules, computed once."""

import hashlib

import numpy as np
import torch
from torch import Tensor, nn

CHUNK = 4
"""Samples to a pass. Feature maps are wide, and this keeps them in the processor's cache."""


class FrozenFeatures:
    """Runs modules that no longer change, once for each distinct sample.

    A sample is recognised by a hash of its content, so any data loader serves, in any order.
    Features that are all 0 or 1 take one bit each. Once ``capacity`` bytes are in use, further
    samples are computed anew each time.
    """

    def __init__(self, network: nn.Sequential, capacity: int) -> None:
        self.network, self._room = network, capacity
        self._rows: dict[bytes, bytes] = {}
        self._like = torch.empty(0)  # the features' shape, type and device

    def __call__(self, inputs: Tensor, *, keep: bool = True) -> Tensor:
        """The features of a batch. Pass ``keep=False`` for samples that will not come again."""
        if not (len(self.network) and len(inputs)):
            return self.network(inputs)
        if not keep:
            return torch.cat([self.network(chunk) for chunk in inputs.split(CHUNK)])
        keys = [hashlib.sha256(row.data).digest() for row in _bytes(inputs)]
        rows = [self._rows.get(key, b"") for key in keys]
        missing = [index for index, row in enumerate(rows) if not row]
        for start in range(0, len(missing), CHUNK):
            chunk = missing[start : start + CHUNK]
            for index, row in zip(chunk, self._encode(self.network(inputs[chunk])), strict=True):
                rows[index] = row
                if len(row) <= self._room:
                    self._rows[keys[index]] = row
                    self._room -= len(row)
        return self._decode(rows)

    def _encode(self, features: Tensor) -> list[bytes]:
        self._like = features[:0].clone()
        values = features.reshape(len(features), -1).cpu()
        if values.shape[1] > 1 and torch.equal(bits := values.bool(), values):
            return [row.tobytes() for row in np.packbits(bits.numpy(), axis=1)]
        return [row.tobytes() for row in _bytes(values)]

    def _decode(self, rows: list[bytes]) -> Tensor:
        like = self._like
        width = like.shape[1:].numel()
        if len({len(row) for row in rows}) > 1:  # some samples happen to be binary, some not
            return torch.cat([self._decode([row]) for row in rows])
        stored = np.frombuffer(bytearray().join(rows), np.uint8).reshape(len(rows), -1)
        features = torch.empty(len(rows), width, dtype=like.dtype, device="cpu")
        if stored.shape[1] < width * like.dtype.itemsize:
            features.copy_(torch.from_numpy(np.unpackbits(stored, axis=1, count=width)))
        else:
            features.view(torch.uint8).copy_(torch.from_numpy(stored))
        return features.view(-1, *like.shape[1:]).to(like.device)


def _bytes(samples: Tensor) -> np.ndarray:
    """One row of bytes a sample."""
    return samples.detach().cpu().reshape(len(samples), -1).contiguous().view(torch.uint8).numpy()
