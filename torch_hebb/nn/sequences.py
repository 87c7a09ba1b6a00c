"""Batches of trials of unequal length: their checks, and the module that takes each one's end."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence, pad_packed_sequence

Lengths = Tensor | Sequence[int]


class LastStep(nn.Module):
    """The end of each trial, for a read-out that answers once.

    A :class:`DilutedRNN` that is given ``lengths`` holds each trial's last rates through its
    padding, so the last step of the batch is the end of every trial.

    Shape:
        ``(batch, time, ...)``, or a ``PackedSequence``, to ``(batch, ...)``.

    Example:
        >>> LastStep()(torch.tensor([[[1.0], [2.0]], [[3.0], [4.0]]])).tolist()
        [[2.0], [4.0]]
    """

    def forward(self, x: Tensor | PackedSequence) -> Tensor:
        if isinstance(x, PackedSequence):
            padded, lengths = pad_packed_sequence(x, batch_first=True)
            return padded[torch.arange(len(padded)), lengths - 1]
        if x.ndim < 3 or x.shape[1] == 0:
            raise ValueError(
                f"LastStep expects (batch, time, features) with at least one step, got "
                f"{tuple(x.shape)}; feed a single step as (batch, 1, features), or drop LastStep"
            )
        return x[:, -1]


def unpacked(x: Tensor | PackedSequence, lengths: Lengths | None) -> tuple[Tensor, Lengths | None]:
    """Return trials as a padded tensor and their lengths, in whichever form they came."""
    if not isinstance(x, PackedSequence):
        return x, lengths
    if lengths is not None:
        raise ValueError("a PackedSequence knows its own lengths, so leave lengths out")
    return pad_packed_sequence(x, batch_first=True)


def packed_like(padded: Tensor, original: PackedSequence, lengths: Lengths) -> PackedSequence:
    """Pack a result in the order of the sequence that it came from."""
    order = slice(None) if original.sorted_indices is None else original.sorted_indices.cpu()
    packed = pack_padded_sequence(padded[order], torch.as_tensor(lengths)[order], batch_first=True)
    return original._replace(data=packed.data)


def check_lengths(lengths: Lengths | None, x: Tensor) -> Tensor | None:
    """Return a copy of the lengths of the trials in ``x``, or None if none of them is padded."""
    if lengths is None:
        return None
    given, (trials, steps) = torch.as_tensor(lengths, device=x.device), x.shape[:2]
    whole = not (given.is_floating_point() or given.dtype == torch.bool)
    if not whole or given.shape != (trials,):
        raise ValueError(
            f"lengths must hold a whole number of steps for each of the {trials} trials, got "
            f"{given.dtype} of shape {tuple(given.shape)}"
        )
    counts = given.tolist()
    if not all(1 <= count <= steps for count in counts):
        raise ValueError(
            f"lengths must be from 1 to {steps}, the number of steps in an input of shape (batch, "
            f"time, features) = {tuple(x.shape)}, got {min(counts)} to {max(counts)}"
        )
    return given.to(torch.int64, copy=True) if any(count < steps for count in counts) else None
