"""The credit of one call: the change of a three-factor rule, before any arithmetic."""

from typing import NamedTuple

from torch import Tensor
from torch.linalg import vector_norm

from torch_hebb.plasticity.moments import measure
from torch_hebb.plasticity.signals import Modulator
from torch_hebb.synapses.base import Synapses
from torch_hebb.synapses.request import Request, Term


class Credit(NamedTuple):
    """Δw_ij = scale · rate · Σ_rows post_i · pre_j, which the compiled path takes as it is.

    Attributes:
        post: The modulator, with a row for each sample and position.
        pre: The input, in a form that the synapses' ``outer`` takes.
        rate: The rule's learning rate.
        scale: What multiplies it.
        power: Σ δ², the sum of the squared global signal, or None if no moments are wanted.
        running: A column that is 0 for the rows that are padding, or None.
    """

    post: Tensor
    pre: Tensor
    rate: float
    scale: Modulator
    power: Modulator | None
    running: Tensor | None = None

    def bound(self, weights: Tensor) -> Tensor:
        """Return what :meth:`Request.bound` would, without making the request."""
        size = vector_norm(self.post) * (vector_norm(self.pre) + len(self.pre) ** 0.5)
        return size * (self.scale * self.rate) + (0 if self.power is None else self.power * 0)

    def factored(self) -> Request:
        """Return the same as a request with one term."""
        gain = self.scale * self.rate
        post = self.post * (gain if self.running is None else self.running * gain)
        return Request([Term(post, self.pre, bias=1.0)], moments=self._moments())

    def summed(self, synapses: Synapses) -> Request:
        """Return the request summed over the rows. The rate scales the sums, which are fewer."""
        post = self.post if self.running is None else self.post * self.running
        sums = Request([Term(post, self.pre, bias=1.0)]).summed(synapses)
        gain = self.scale * self.rate
        assert sums.values is not None
        assert sums.bias is not None
        return Request(
            values=sums.values.mul_(gain), bias=sums.bias * gain, moments=self._moments()
        )

    def _moments(self) -> Tensor | None:
        return (
            None if self.power is None else measure(self.pre, self.power, self.scale, self.running)
        )
