"""The feed-forward layer."""

import warnings

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_count, check_number
from torch_hebb.nn.arguments import Bounds, Device, Excitatory, Reduction
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.plasticity.signals import Signal
from torch_hebb.plasticity.update import Update
from torch_hebb.rules.anti_hebbian import AntiHebbian
from torch_hebb.rules.base import Rule
from torch_hebb.rules.energy_saving import EnergySaving
from torch_hebb.synapses.wiring import Wiring

REWARD_RULE = EnergySaving(rate=0.3, rectify=True, default=True)
PUNISHMENT_RULE = AntiHebbian()

GAINS_FROM = 2**22, 0.875
"""The size and the dilution from which the sparse form is several times as fast at any batch."""


def has_default_rules(layer: PlasticLayer) -> bool:
    """Return whether a layer was left with the rules that its constructor gives it."""
    rule = layer.hebbian
    left = isinstance(rule, EnergySaving) and rule.default and rule == REWARD_RULE
    return left and layer.anti_hebbian == PUNISHMENT_RULE


class DilutedLinear(PlasticLayer):
    """A feed-forward layer, y = activation(W x − θ), whose synapses learn by local rules.

    Args:
        in_features: The number of presynaptic neurons.
        out_features: The number of neurons.
        dilution: The probability that a synapse is absent, in [0, 1).
        mask: Which synapses exist, as a dense or sparse ``(out, in)`` matrix. It takes the place of
            ``dilution``.
        plastic: Which of them learn, as an ``(out, in)`` matrix or one bool. By default, all do.
        cost: The positive costs c_ij, as an ``(out, in)`` matrix. The energy of a change is
            c_ij Δw_ij², and a synapse takes 1/c_ij of the change that a rule asks for.
        threshold: The firing threshold θ, as one number or one for each neuron.
        activation: The module that turns h − θ into the output. The default is :class:`Step`.
        hebbian: The reward rule, or None for none.
        anti_hebbian: The punishment rule, or None for none.
        active_inputs: The expected number of a neuron's plastic synapses whose input is active,
            or in general their Σ x_j². Rates are divided by it. By default it is half the mean
            number of plastic synapses, or all of it with a ±1 activation. Set it for sparse
            inputs, or to get a paper's exact constant; 1 makes the rates absolute.
        noise: The relative noise δ. Each change is multiplied by 1 + δ·N(0, 1), drawn anew for each
            synapse and update.
        excitatory: Dale's law: the share of the presynaptic neurons that are excitatory, or one
            bool for each. Their weights never fall below zero, and those of the others never rise
            above it. The initial weights of each neuron sum to zero. By default signs are free.
        bounds: ``(lowest, highest)`` for the plastic weights. Each is a number, None for no bound,
            or a tensor that broadcasts to ``(out, in)``.
        reduction: Whether a batch's change is the sum or the mean over its samples.
        time_dim: Which dimension of a sequence is time: 1 for ``(batch, time, features)``, or 0 for
            ``(time, batch, features)``. Rules over time follow it, and a reward for each sequence
            covers it. With None, those rules read the first dimension as time, and a reward is
            matched to the first dimensions.
        sparse: Whether to store only the synapses that exist. ``weight`` is then flat.
        gain: The initial weights have the standard deviation ``gain`` / √(synapses of a neuron). By
            default it is √2 under a rectifier, and otherwise 1.
        spectral_radius: If given, the initial weights of a square layer are scaled to it.
        seed: Fixes the wiring, the initial weights and the noise. By default it is drawn from
            torch's global generator.
        device: Where the layer lives.
        dtype: The floating-point type of the weights. Inputs are converted to it.

    Shape:
        ``(..., in_features)`` to ``(..., out_features)``.

    Example:
        >>> layer = DilutedLinear(20, 5, dilution=0.5, seed=0)
        >>> x = torch.ones(20)
        >>> before = layer(x)
        >>> layer.hebbian_update()  # a reward strengthens the response
        >>> torch.equal(layer(x), before)
        True
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        dilution: float = 0.0,
        mask: Tensor | None = None,
        plastic: bool | Tensor | None = None,
        cost: Tensor | None = None,
        threshold: float | Tensor = 0.0,
        activation: nn.Module | None = None,
        hebbian: Rule | None = REWARD_RULE,
        anti_hebbian: Rule | None = PUNISHMENT_RULE,
        active_inputs: float | Tensor | None = None,
        noise: float = 0.0,
        excitatory: Excitatory = None,
        bounds: Bounds = None,
        reduction: Reduction = "sum",
        time_dim: int | None = None,
        sparse: bool = False,
        gain: float | None = None,
        spectral_radius: float | None = None,
        seed: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        shape = check_count("out_features", out_features), check_count("in_features", in_features)
        self.gain = None if gain is None else check_number("gain", gain, 0)
        self.initial_radius = spectral_radius
        super().__init__(
            Wiring(
                shape=shape, dilution=dilution, mask=mask, plastic=plastic, cost=cost, sparse=sparse
            ),
            threshold=threshold,
            activation=activation,
            hebbian=hebbian,
            anti_hebbian=anti_hebbian,
            active_inputs=active_inputs,
            noise=noise,
            excitatory=excitatory,
            bounds=bounds,
            reduction=reduction,
            time_dim=time_dim,
            seed=seed,
            device=device,
            dtype=dtype,
        )
        if not sparse:
            _suggest_sparse(self)

    def reset_parameters(self) -> None:
        super().reset_parameters()
        if self.initial_radius is not None and not self.weight.is_meta:
            self.set_spectral_radius(self.initial_radius)

    def update_for(self, signal: Signal, scale: float) -> Update:
        update = super().update_for(signal, scale)
        if (
            self.recorded().recurrent
            and update.rules
            and has_default_rules(self)
            and self.any_plastic
        ):
            warnings.warn(
                "a DilutedRNN or a Circuit is learning by the default reward and punishment rules, "
                "which cannot assign credit over time; give its layers plastic=False or a rule of "
                "your choice, or wrap a DilutedRNN in th.Feedback",
                stacklevel=2,
            )
        return update

    def extra_repr(self) -> str:
        return f"{self.in_features}, {self.out_features}{super().extra_repr()}"


def _suggest_sparse(layer: PlasticLayer) -> None:
    slots, dilution = GAINS_FROM
    if layer.weight.numel() >= slots and layer.weight.is_cpu:
        absent = 1 - int(layer.mask.count_nonzero()) / layer.weight.numel()
        if absent >= dilution:
            warnings.warn(
                f"{layer.label} lacks {absent:.0%} of its synapses but stores them all; with "
                "sparse=True or to_sparse() it would learn several times as fast",
                stacklevel=3,
            )
