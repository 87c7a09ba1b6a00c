"""The compiled path of :class:`KWinners`."""

import math

import torch
from torch import Tensor

from torch_hebb import kernels
from torch_hebb.synapses.bitwise import is_plain

MOST_WINNERS = 16
"""The loop passes over a row once for each winner, so ``topk`` is the faster for many."""

FEWEST_ROWS = 1024
"""Below this, too little is saved to be worth loading Numba. Convolutions lie above it."""


def compiled_serves(drive: Tensor, k: int) -> bool:
    """Whether :func:`compiled` can take this input, and is worth it."""
    return (
        is_plain(drive)
        and 1 < k <= MOST_WINNERS
        and drive.dtype == torch.float32
        and drive.numel() >= FEWEST_ROWS * drive.shape[-1]
        and kernels.enabled()
    )


def compiled(drive: Tensor, k: int, above: float | None) -> Tensor:
    """1 for the ``k`` greatest values along the last dimension that exceed ``above``, else 0."""
    from torch_hebb.kernels.winners import mark_winners

    rows = drive.reshape(-1, drive.shape[-1]).contiguous()
    floor = torch.tensor(-math.inf if above is None else above, dtype=rows.dtype, device="cpu")
    states = torch.empty_like(rows)
    mark_winners(rows.view(torch.int32).numpy(), k, int(floor.view(torch.int32)), states.numpy())
    return states.view(drive.shape)
