"""The synapses of a :class:`DilutedRNN`: a linear layer whose neurons are run by its owner."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_hebb._checks import check_number
from torch_hebb.nn.layer import Batch
from torch_hebb.nn.linear import PUNISHMENT_RULE, REWARD_RULE, DilutedLinear
from torch_hebb.plasticity.normalization import ROWS, measure
from torch_hebb.plasticity.signals import Modulator
from torch_hebb.plasticity.update import Update

MOST_EXACT = 1000
"""The number of neurons up to which a spectral radius comes from the eigenvalues themselves."""

ITERATIONS = 500
"""In a larger network, the steps of power iteration that settle, and then those that measure."""


@dataclass(eq=False)
class Steps(Batch):
    """A batch of trials. ``running`` marks the steps that are not padding, if there is any."""

    running: Tensor | None = None

    def real_inputs(self) -> Tensor:
        """Return the input as a matrix, without the rows that are padding."""
        return self.pre.flatten(0, 1) if self.running is None else self.pre[self.running]


class Projection(DilutedLinear):
    """Input or recurrent synapses, whose rules see ``(batch, time, ...)`` and skip the padding.

    Args:
        gain: The initial weights have the standard deviation ``gain`` / √(synapses of a neuron).
        radius: If given, the initial weights are then scaled to this spectral radius.
    """

    def __init__(self, *sizes: int, gain: float, radius: float | None = None, **layer: Any) -> None:
        self.gain, self.initial_radius = gain, radius
        super().__init__(*sizes, time_dim=1, **layer)

    def _initial_weight(self, generator: torch.Generator) -> Tensor:
        return super()._initial_weight(generator).mul_(self.gain)

    def reset_parameters(self) -> None:
        super().reset_parameters()
        if self.initial_radius is not None and not self.weight.is_meta:
            self.set_spectral_radius(self.initial_radius)

    @torch.no_grad()
    def spectral_radius(self) -> float:
        """Return the largest modulus of an eigenvalue of the weights.

        Beyond 1,000 neurons it is estimated, to about 1%, from how fast a random vector grows.
        """
        neurons, inputs = self.shape
        if neurons != inputs:
            raise ValueError(f"only a square matrix has a spectral radius, not {self.label}")
        if neurons <= MOST_EXACT:
            matrix = self.weight_matrix().cpu().double().to_dense()
            return torch.linalg.eigvals(matrix).abs().max().item()
        synapses, growth = self.synapses, []
        weights = synapses.conducting().float()
        vector = torch.randn(1, neurons, generator=torch.Generator().manual_seed(0), device="cpu")
        for _ in range(2 * ITERATIONS):
            vector = synapses.weigh(weights, vector.to(weights.device))
            if (length := vector.norm().item()) == 0:
                return 0.0
            growth.append(math.log(length))
            vector /= length
        return math.exp(sum(growth[ITERATIONS:]) / ITERATIONS)

    @torch.no_grad()
    def set_spectral_radius(self, radius: float) -> None:
        """Scale all weights, fixed or plastic, to the given spectral radius."""
        self.check_writable()
        radius, present = check_number("spectral_radius", radius, 0), self.spectral_radius()
        if present < 1e-9:
            raise ValueError(
                f"the synapses of {self.label} form no loop, so no scaling gives them a spectral "
                "radius; set gain instead, or lower the dilution"
            )
        synapses = self.synapses
        scaled = synapses.conducting() * (radius / present)
        if not synapses.existing(synapses.confine(scaled.clone()) == scaled).all():
            raise ValueError(
                f"a spectral radius of {radius:g} needs weights beyond bounds; lower it, or widen "
                "the bounds"
            )
        self.weight.copy_(scaled)

    def current(self, x: Tensor) -> Tensor:
        """Return W x − θ for a checked input, and remember nothing."""
        return self._potential(x) - self.threshold

    def record(
        self, pre: Tensor, potentials: Tensor, rates: Tensor, running: Tensor | None
    ) -> Steps:
        """Remember what the neurons did. As in any layer, the activation was given h − θ."""
        steps = Steps(pre, potentials + self.threshold, rates, pre.shape[:2], running=running)
        self.last_batch = steps
        return steps

    def plan(
        self,
        modulators: Mapping[str, Modulator],
        *,
        scale: float = 1.0,
        power: float | None = None,
        per_neuron: bool = True,
    ) -> Update:
        self.check_training()
        self._warn_of_default_rules()
        batch = self.remembered()
        if not isinstance(batch, Steps) or (running := batch.running) is None:
            return super().plan(modulators, scale=scale, power=power, per_neuron=per_neuron)
        masked = {
            slot: self._without_padding(modulator, running, per_neuron)
            for slot, modulator in modulators.items()
        }
        if self.reduction == "mean":
            scale *= running.numel() / int(running.sum())
        update = super().plan(masked, scale=scale, power=power, per_neuron=per_neuron)
        if (moments := update.planned.moments) is not None:
            moments[ROWS:] = measure(batch.real_inputs().to(moments), 0, 0)[ROWS:]
        return update

    def _without_padding(self, modulator: Modulator, running: Tensor, per_neuron: bool) -> Tensor:
        rows = self.layout().per_row(modulator, self.shape[0] if per_neuron else None)
        if not isinstance(rows, Tensor):
            return running.double() * rows
        steps = rows.to(running.device).unflatten(0, (-1, len(running))).transpose(0, 1)
        return (steps * running[..., None]).squeeze(2)

    def _warn_of_default_rules(self) -> None:
        if (
            self.hebbian == REWARD_RULE
            and self.anti_hebbian == PUNISHMENT_RULE
            and self.plastic.any()
        ):
            warnings.warn(
                "a DilutedRNN is learning by the default reward and punishment rules, which cannot "
                "assign credit over time; wrap the network in th.Feedback, or give the layer "
                "plastic=False or a rule of your choice",
                stacklevel=2,
            )
