"""The moments of a batch, as one vector. They add up over batches, traces and processes."""

import torch
from torch import Tensor

from torch_hebb.plasticity.signals import Modulator
from torch_hebb.synapses.request import DOSE, POWER


def measure(
    pre: Tensor, power: Modulator, scale: Modulator, running: Tensor | None = None
) -> Tensor:
    """Return the moments of a batch, in the order of :class:`~torch_hebb.rules.Moments`.

    Args:
        pre: Its inputs, with the presynaptic neurons or channels along the second dimension.
        power: Σ δ², the sum of the squared global signal over its samples.
        scale: What multiplies the rate.
        running: A column that is 1 for the rows that count and 0 for padding, or None.
    """
    rows: Modulator = pre.numel() / pre.shape[1]
    if running is not None:
        pre, rows = pre * running, running.sum()
    sums = pre.sum((0, *range(2, pre.ndim)))
    energy = torch.linalg.vector_norm(pre).square() / len(sums)
    head = [scale**2 * power, scale * power, rows, energy]
    head = [each.to(sums) if isinstance(each, Tensor) else sums.new_full((), each) for each in head]
    return torch.cat([torch.stack(head), sums])  # type: ignore[arg-type]


def rescaled(moments: Tensor, *, power: Modulator = 1.0, scale: float = 1.0) -> Tensor:
    """Return the moments after δ² is multiplied by ``power``, and the rate by ``scale``."""
    moments = moments.clone()
    moments[POWER] *= power * scale**2
    moments[DOSE] *= power * scale
    return moments
