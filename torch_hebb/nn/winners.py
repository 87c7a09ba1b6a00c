"""Choosing the k greatest values of each row. On every path, a tie goes to the first neuron."""

import math

import torch
from torch import Tensor

from torch_hebb import kernels
from torch_hebb.synapses.bitwise import is_plain

MOST_WINNERS = 16
"""The loop passes over a row once for each winner, so ``topk`` is the faster for many."""

FEWEST_ROWS = 1024
"""Below this, too little is saved to be worth loading Numba. Convolutions lie above it."""


def choose(drive: Tensor, k: int, above: float | None) -> Tensor:
    """Return 1 for the ``k`` greatest values along the last dimension that exceed ``above``."""
    if can_compile(drive, k) and (states := _compiled(drive, k, above)) is not None:
        return states
    places = _places(drive, k)
    if above is None:
        return torch.zeros_like(drive).scatter(-1, places, 1)
    fires = drive.gather(-1, places) > above
    return torch.zeros_like(drive).scatter(-1, places, fires.to(drive.dtype))


def can_compile(drive: Tensor, k: int) -> bool:
    """Return whether the compiled loop can take this input, and is worth it."""
    return (
        1 < k <= MOST_WINNERS
        and is_plain(drive)
        and drive.dtype == torch.float32
        and drive.numel() >= FEWEST_ROWS * drive.shape[-1]
        and kernels.enabled()
    )


def _places(drive: Tensor, k: int) -> Tensor:
    """Return the indices that a stable sort puts first. ``topk`` breaks ties in no fixed way."""
    if k == 1:
        return drive.max(-1, keepdim=True).indices
    if not is_plain(drive) or k == drive.shape[-1]:
        return drive.sort(dim=-1, descending=True, stable=True).indices[..., :k]
    best, places = drive.topk(k + 1)
    if not (clear := best[..., k - 1] > best[..., k]).all():
        places[~clear] = drive[~clear].argsort(dim=-1, descending=True, stable=True)[:, : k + 1]
    return places[..., :k]


def _compiled(drive: Tensor, k: int, above: float | None) -> Tensor | None:
    """Return the states, or None if a value is not finite, which the loop does not rank."""
    from torch_hebb.kernels.winners import mark_winners

    rows = drive.reshape(-1, drive.shape[-1]).contiguous()
    floor = torch.tensor(-math.inf if above is None else above, dtype=rows.dtype, device="cpu")
    states = torch.empty_like(rows)
    bits = rows.view(torch.int32).numpy()
    finite = mark_winners(bits, k, int(floor.view(torch.int32)), states.numpy())
    return states.view(drive.shape) if finite else None
