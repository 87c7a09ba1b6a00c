"""What a layer knows about the synapses that it does not have."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_hebb import _host

Bits = NDArray[np.uint8]


@dataclass(eq=False)
class Vacancies:
    """The empty slots of a layer, and what is to happen when a synapse appears in one.

    ``plastic`` is false both for a fixed synapse and for an absent one. One bit for each slot of a
    dense layer tells them apart, so that a synapse which the user adds to the mask can learn.

    Attributes:
        diagonal: Whether a synapse may grow from neuron i to neuron i.
        recount: Whether ``active_inputs`` was left to the layer, and so follows its wiring.
        closed: The slots that the ``plastic`` argument ruled out, or None.
        waiting: The empty slots whose synapse would learn, or None if there are none.
        stamp: The identity and the version of the mask when it was last looked at.
        witness: The flat index of a synapse that was plastic when last looked for.
    """

    diagonal: bool = True
    recount: bool = True
    closed: Bits | None = None
    waiting: Bits | None = None
    stamp: tuple[int, int] | None = None
    witness: int = 0

    def close(self, mask: Tensor, plastic: Tensor) -> None:
        """Note the ``plastic`` argument. One that is true in no empty slot closes none."""
        allowed = _packed(plastic)
        self.closed = ~allowed if (allowed & ~_packed(mask)).any() else None

    def survey(self, mask: Tensor, plastic: Tensor) -> None:
        """Take the present synapses as given, and note the slots that are empty."""
        taken = _packed(mask) | _packed(plastic)
        waiting = ~(taken if self.closed is None else taken | self.closed)
        if spare := -mask.numel() % 8:
            waiting[-1] &= 0xFF << spare & 0xFF
        self.waiting, self.stamp = waiting if waiting.any() else None, None

    def may_be_filled(self, mask: Tensor) -> bool:
        """Return whether torch has written to the mask since this was last asked."""
        stamp = None if mask.is_inference() else (id(mask), mask._version)
        changed, self.stamp = stamp is None or stamp != self.stamp, stamp
        return changed

    def filled(self, mask: Tensor) -> Tensor | None:
        """Return the waiting slots that the mask has gained, which then wait no longer, or None."""
        if self.waiting is None or mask.dtype != torch.bool:
            return None
        try:
            bits = _packed(mask) & self.waiting
        except (NotImplementedError, RuntimeError):  # on the meta device, or inside torch.func
            return None
        if not np.count_nonzero(bits):
            return None
        self.waiting = self.waiting & ~bits
        flags = np.unpackbits(bits, count=mask.numel()).view(np.bool_)
        return torch.from_numpy(flags).view(mask.shape).to(mask.device)

    def allow(self, keys: Tensor, shape: tuple[int, ...]) -> Tensor:
        """Return which of these slots, given by their flat indices, a synapse may grow in."""
        allowed = torch.ones_like(keys, dtype=torch.bool)
        if not self.diagonal:
            allowed &= keys % (shape[1] + 1) != 0
        if self.closed is not None:
            allowed &= torch.from_numpy(self.closed)[keys // 8] >> (7 - keys % 8) & 1 == 0
        return allowed


def _packed(flags: Tensor) -> Bits:
    return np.packbits(flags.cpu().numpy() if (view := _host.array(flags)) is None else view)
