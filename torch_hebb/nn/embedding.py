"""The layer whose input is the number of one active neuron."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_hebb._checks import check_count
from torch_hebb.nn import arguments
from torch_hebb.nn.arguments import Bounds, Device
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.linear import PUNISHMENT_RULE, REWARD_RULE
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.moments import measure
from torch_hebb.plasticity.record import Record
from torch_hebb.plasticity.signals import Modulator, Signal
from torch_hebb.plasticity.update import Update
from torch_hebb.rules.base import Activity, Rule
from torch_hebb.synapses import bitwise
from torch_hebb.synapses.request import Request
from torch_hebb.synapses.wiring import Wiring


class DilutedEmbedding(PlasticLayer):
    """A table of vectors, as ``nn.Embedding`` is, which learns inside a wrapper.

    A token is one presynaptic neuron, and its row of ``weight`` holds that neuron's outgoing
    synapses. They change by the modulators of the neurons that they reach. Under the normalized
    rule each row has its own step size.

    Args:
        num_embeddings: The number of tokens.
        embedding_dim: The number of neurons.
        padding_idx: A token whose vector starts at zero and does not learn.
        hebbian: A three-factor rule. By default the wrapper gives its own.

    :class:`DilutedLinear` explains the other arguments.

    Shape:
        Whole numbers of any shape ``(...)`` to ``(..., embedding_dim)``.

    Example:
        >>> DilutedEmbedding(10, 4)(torch.tensor([[1, 2, 2]])).shape
        torch.Size([1, 3, 4])
    """

    STRUCTURE = PlasticLayer.STRUCTURE | {"num_embeddings", "embedding_dim", "padding_idx"}
    fixed_threshold, takes_feedback = True, False

    def __init__(
        self,
        num_embeddings: int,
        embedding_dim: int,
        *,
        padding_idx: int | None = None,
        dilution: float = 0.0,
        mask: Tensor | None = None,
        plastic: bool = True,
        hebbian: Rule | None = REWARD_RULE,
        bounds: Bounds = None,
        seed: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        self.num_embeddings = check_count("num_embeddings", num_embeddings)
        self.embedding_dim = check_count("embedding_dim", embedding_dim)
        if padding_idx is not None and not -num_embeddings <= padding_idx < num_embeddings:
            raise ValueError(
                f"padding_idx must be one of the {num_embeddings} tokens, got {padding_idx}"
            )
        self.padding_idx, shape = padding_idx, (num_embeddings, embedding_dim)
        flags: Tensor | bool = plastic
        if plastic and padding_idx is not None:
            flags = torch.ones(shape, dtype=torch.bool, device="cpu")
            flags[padding_idx] = False
        super().__init__(
            Wiring(
                shape=shape, dilution=dilution, mask=mask, plastic=flags, cost=None, sparse=False
            ),
            threshold=0.0,
            activation=nn.Identity(),
            hebbian=hebbian,
            anti_hebbian=PUNISHMENT_RULE if hebbian == REWARD_RULE else None,
            active_inputs=1.0,
            noise=0.0,
            bounds=bounds,
            reduction="sum",
            seed=seed,
            device=device,
            dtype=dtype,
        )

    def accept(self, x: Tensor) -> Tensor:
        arguments.check_tensor(x)
        if x.is_floating_point() or x.dtype is torch.bool:
            raise TypeError(
                f"the input of {self.label} must hold the numbers of tokens, got {x.dtype}"
            )
        return x.long()

    def layout_of(self, x: Tensor) -> Layout:
        return Layout(x.shape)

    def drive(self, x: Tensor) -> Tensor:
        return bitwise.masked_product(F.embedding, x, self.tensor("weight"), self.tensor("mask"))

    def initial_weight(self, generator: torch.Generator) -> Tensor:
        weight = torch.randn(self.shape, generator=generator, device="cpu")
        if self.padding_idx is not None:
            weight[self.padding_idx] = 0
        return weight

    def activity(self) -> Activity:
        record = self.recorded()
        post = record.layout.rows(record.post, self.weight)
        zeros, tokens = post.new_zeros(self.shape[1]), record.pre.reshape(-1, 1)
        sums = self.synapses.plastic_sum
        return Activity(pre=tokens, post=post, potential=post, threshold=zeros, plastic_sum=sums)

    def activity_in(self, record: Record, *, gated: bool = False) -> Activity:
        raise (TypeError if gated else RuntimeError)(
            f"{self.label} learns only by ThreeFactor's factors, in a wrapper like th.Feedback; "
            "wrap the network with such a rule, or give the layer plastic=False"
        )

    def update_for(self, signal: Signal, scale: float) -> Update:
        return super().update_for(signal, scale) if self.any_plastic else Update(self, self.rules)

    def credit_of(
        self,
        record: Record,
        modulator: Tensor,
        rule: Rule,
        scale: Modulator,
        power: Modulator | None,
    ) -> Request:
        rows = record.layout.rows(modulator, self.weight)
        values = rows.new_zeros(self.shape).index_add_(0, record.pre.flatten(), rows)
        moments = None if power is None else measure(rows.new_zeros(1, self.shape[1]), power, scale)
        return Request(values=values.mul_(scale * rule.rate), moments=moments)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "bias":
            raise AttributeError(f"{self.label} has no bias")
        super().__setattr__(name, value)
        if name == "plastic" and value is True and self.padding_idx is not None:
            self.plastic[self.padding_idx] = False

    def extra_repr(self) -> str:
        padding = "" if self.padding_idx is None else f", padding_idx={self.padding_idx}"
        return f"{self.num_embeddings}, {self.embedding_dim}{padding}{super().extra_repr()}"
