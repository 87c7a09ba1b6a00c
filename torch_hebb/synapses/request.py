"""A change that has been asked of some synapses and has not been written yet."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_hebb.synapses.base import Synapses, full_precision, without_gradients

LARGEST_CHANGE = 1e12
"""A change beyond this counts as divergence, well before float32 would overflow."""

POWER, DOSE, ROWS, ENERGY, INPUTS = range(5)
"""The places of the fields of :class:`~torch_hebb.rules.Moments` in one vector."""

_SUMS = "values", "decay", "bias", "moments"


class Term(NamedTuple):
    """A rule's :class:`~torch_hebb.rules.Factors` in their full shapes, and with their rate."""

    post: Tensor
    pre: Tensor
    decay: Tensor | None = None
    lateral: Tensor | None = None
    bias: Tensor | float | None = None

    def bias_changes(self) -> Tensor:
        """Return post_i · bias for each sample."""
        if isinstance(self.bias, Tensor) or self.bias != 1:
            return self.post * (0 if self.bias is None else self.bias)
        return self.post


@dataclass(eq=False)
class Request:
    """Δw_ij = Σ terms + values_ij − decay_i · w_ij, before masks, costs, noise and bounds.

    Rules give terms, which stay factored for as long as possible, since a large layer can take
    them without ever holding the whole change. Traces, solvers and sums give values.

    Attributes:
        terms: The factors, which are already multiplied by their rates and modulators.
        values: One number for each synapse, or None.
        decay: One number for each neuron, or None.
        bias: The change of each neuron's bias, which is −θ, or None.
        moments: Sums over the batch that a transform which normalizes needs, or None.
        mean_input: The mean of each input, if ``bias`` cancels what the change of the weights adds
            to the mean potential. The write then makes up for whatever its constraints alter.
    """

    terms: Sequence[Term] = ()
    values: Tensor | None = None
    decay: Tensor | None = None
    bias: Tensor | None = None
    moments: Tensor | None = None
    mean_input: Tensor | None = None

    def __bool__(self) -> bool:
        return bool(self.terms) or self.values is not None

    def __add__(self, other: "Request") -> "Request":
        sums = [plus(getattr(self, name), getattr(other, name)) for name in _SUMS]
        return Request([*self.terms, *other.terms], *sums)

    def factored(self) -> "Request":
        """Return the request itself, as a :class:`Credit` returns the one that it stands for."""
        return self

    def summed(self, synapses: Synapses) -> "Request":
        """Return the same change with its terms multiplied out and summed over the samples."""
        values, decay, bias = self.values, self.decay, self.bias
        if values is not None and self.terms:
            values = values.clone()
        with full_precision(synapses.weight.device), without_gradients(synapses):
            for term in self.terms:
                product = synapses.outer(term.post, term.pre)
                if term.lateral is not None:
                    product.sub_(synapses.lateral_term(term.post, term.lateral))
                values = product if values is None else values.add_(product)
                if term.decay is not None:
                    decay = plus(decay, term.decay.sum(0))
                if term.bias is not None:
                    bias = plus(bias, term.bias_changes().sum(0))
        values = torch.zeros_like(synapses.weight) if values is None else values
        return Request((), values, decay, bias, self.moments)

    def per_sequence(
        self, synapses: Synapses, count: int, group: Callable[[Tensor], Tensor]
    ) -> "Request":
        """Return the values and the bias with a first dimension for each of ``count`` sequences.

        ``group`` turns rows into ``(count, rows of each, ...)``. The values include the decay.
        """
        if count > 1 and (self.values is not None or self.bias is not None):
            raise ValueError(f"this change of {synapses.label} is already summed over the batch")
        if count == 1 or not self.terms:
            summed = self.summed(synapses)
            values = summed.total(synapses).expand(count, *synapses.weight.shape)
            bias = None if summed.bias is None else summed.bias[None]
            return Request((), values, None, bias, self.moments)
        total = Request(moments=self.moments)
        with full_precision(synapses.weight.device), without_gradients(synapses):
            for term in self.terms:
                post = group(term.post)
                values = synapses.outer_each(post, group(term.pre))
                if term.decay is not None:
                    decays = [synapses.broadcast(each) for each in group(term.decay).sum(1)]
                    values.addcmul_(torch.stack(decays), synapses.conducting(), value=-1)
                if term.lateral is not None:
                    pairs = zip(post, group(term.lateral), strict=True)
                    values.sub_(torch.stack([synapses.lateral_term(*pair) for pair in pairs]))
                bias = None if term.bias is None else group(term.bias_changes()).sum(1)
                total += Request(values=values, bias=bias)
        return total

    def total(self, synapses: Synapses) -> Tensor:
        """Return one number for each synapse, decay included. It may be ``values`` itself."""
        summed = self.summed(synapses) if self.terms or self.values is None else self
        assert summed.values is not None
        if summed.decay is None:
            return summed.values
        decay = synapses.broadcast(summed.decay)
        return summed.values.addcmul(decay, synapses.conducting().detach(), value=-1)

    def bound(self, weights: Tensor) -> Tensor:
        """Return an upper bound on the change of any of these weights, or NaN if any input is.

        For terms it is the Cauchy-Schwarz bound, which is far cheaper than the change itself.
        """
        sizes = [vector_norm(each) for each in (self.values, self.bias) if each is not None]
        shares = [] if self.decay is None else [vector_norm(self.decay)]
        if self.moments is not None:  # they need only be finite
            sizes.append(self.moments.sum() * 0)
        for term in self.terms:
            post = vector_norm(term.post)
            sizes.append(post * vector_norm(term.pre))
            if isinstance(term.bias, Tensor):
                sizes.append(post * vector_norm(term.bias))
            if term.lateral is not None:
                shares.append(post * vector_norm(term.lateral))
            if term.decay is not None:
                shares.append(vector_norm(term.decay.sum(0)))
        if shares:
            sizes.append(reduce(add, shares) * vector_norm(weights.detach()))
        return reduce(add, sizes) if sizes else weights.new_zeros(())


def plus(total: Tensor | None, more: Tensor | None) -> Tensor | None:
    """Return the sum of two tensors, of which either may be absent."""
    if total is None or more is None:
        return more if total is None else total
    return total + more
