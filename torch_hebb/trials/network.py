"""The layered net of Bedaux and van Leeuwen."""

import itertools
import random
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from torch_hebb._checks import check_count, check_number
from torch_hebb.functional.patterns import random_patterns
from torch_hebb.learning.reinforce import reinforce
from torch_hebb.nn.activations import KWinners, Step
from torch_hebb.nn.arguments import Device
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.rules.anti_hebbian import AntiHebbian
from torch_hebb.rules.energy_saving import EnergySaving
from torch_hebb.synapses.base import full_precision
from torch_hebb.trials.supported import compilable_layers


class LayeredNetwork(nn.Sequential):
    """An untrained feed-forward network of :class:`DilutedLinear`, for :class:`TrialAndError`.

    Bedaux and van Leeuwen, *Biologically inspired learning in a layered neural net*. Each layer
    divides its learning rates by ā N (1 − d), the mean number of active inputs (eqs. 38 and 40).
    Its weights start around θ / (ā N (1 − d)), with half the punishment step as their deviation,
    and are then punished on random inputs until every neuron is near its threshold (section IV C).

    The settings from ``activity`` to ``threshold`` take one value for all layers after the input,
    or one for each.

    Args:
        sizes: The number of neurons in each layer, from the input to the output.
        active_inputs: How many input neurons fire in a typical pattern.
        activity: The target activity α, the fraction of a layer that fires under punishment. Where
            there are ``winners``, it is by default their fraction. At 0, only synapses between two
            firing neurons are punished, as in the net of Chialvo and Bak.
        winners: The number of neurons that fire under k-winners-take-all (extremal) dynamics. With
            None, the neurons above their threshold fire.
        dilution: The fraction d of a layer's incoming synapses that are absent.
        threshold: The firing threshold θ.
        reward_rate: The learning rate η after a right answer. At 0, only punishment teaches.
        punishment_rate: The learning rate ρ after a wrong answer.
        margin: The distance κ from the threshold toward which reward moves each potential.
        rectify: Whether reward leaves a neuron alone once it has reached the margin.
        noise: The standard deviation δ of each change, relative to its size (eqs. 42 and 43).
        warm_up: The number of random inputs that are punished at the start.
        seed: The seed of all random draws. By default it comes from torch's global generator.
        device: The device to which the network moves after it has been made on the CPU.
        dtype: The floating-point type of the weights.

    Example:
        >>> network = LayeredNetwork([10, 200, 10], active_inputs=2, activity=[0.05, 0.2], seed=0)
        >>> [(name, layer.active_inputs[0].item()) for name, layer in network.named_children()]
        [('hidden', 2.0), ('output', 10.0)]
    """

    def __init__(
        self,
        sizes: Sequence[int],
        *,
        active_inputs: float,
        activity: float | Sequence[float | None] | None = None,
        winners: int | Sequence[int | None] | None = None,
        dilution: float | Sequence[float] = 0.0,
        threshold: float | Sequence[float] = 0.0,
        reward_rate: float = 0.02,
        punishment_rate: float = 0.01,
        margin: float = 1.0,
        rectify: bool = False,
        noise: float = 0.1,
        warm_up: int = 2000,
        seed: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(sizes, Sequence) or len(sizes) < 2:
            raise ValueError(f"sizes must list the input layer and at least one more, got {sizes}")
        sizes = [check_count("each of sizes", size) for size in sizes]
        if not 0 < check_number("active_inputs", active_inputs) <= sizes[0]:
            raise ValueError(f"active_inputs must be in (0, {sizes[0]}], got {active_inputs}")
        check_number("reward_rate", reward_rate, 0)
        check_number("punishment_rate", punishment_rate, 0)
        check_count("warm_up", warm_up, least=0)
        seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
        seeds = random.Random(check_count("seed", seed, least=0))
        generator = torch.Generator().manual_seed(seeds.getrandbits(62))

        depth, firing = len(sizes) - 1, active_inputs
        hidden = ["hidden"] if depth == 2 else [f"hidden{n}" for n in range(1, depth)]
        for name, (below, width), alpha, k, d, theta in zip(
            [*hidden, "output"],
            itertools.pairwise(sizes),
            _per_layer("activity", activity, depth),
            _per_layer("winners", winners, depth),
            _per_layer("dilution", dilution, depth),
            _per_layer("threshold", threshold, depth),
            strict=True,
        ):
            activation = _activation(name, width, alpha, k)
            inputs = firing * (1 - check_number("dilution", d, 0, 1))
            layer = DilutedLinear(
                below,
                width,
                dilution=d,
                threshold=check_number("threshold", theta),
                activation=activation,
                hebbian=EnergySaving(reward_rate, margin, rectify) if reward_rate else None,
                anti_hebbian=AntiHebbian(punishment_rate, alpha),
                active_inputs=inputs,
                noise=noise,
                seed=seeds.getrandbits(62),
                device="cpu",
                dtype=dtype,
            )
            # Eqs. 44, 48 and 49.
            layer.weight.normal_(theta / inputs, punishment_rate / inputs / 2, generator=generator)
            layer.weight.mul_(layer.mask)
            self.add_module(name, layer)
            firing = k or alpha * width

        if warm_up:
            share = max(active_inputs, 1) / sizes[0]
            self._punish(
                random_patterns(warm_up, sizes[0], activity=share, exact=True, generator=generator)
            )
        self.to(torch.get_default_device() if device is None else device)

    def _punish(self, inputs: torch.Tensor) -> None:
        if layers := compilable_layers(self):
            from torch_hebb.trials.packing import PackedNetwork

            PackedNetwork(layers).punish(inputs)
        else:
            with full_precision(inputs.device):
                for pattern in inputs:
                    self(pattern)
                    reinforce(self, False)

    def __getitem__(self, index: Any) -> Any:
        # Sequential would make a slice by calling this class with its layers.
        return nn.Sequential(OrderedDict(self.named_children()))[index]


def _per_layer(name: str, value: Any, depth: int) -> Sequence[Any]:
    if not isinstance(value, Sequence):
        return [value] * depth
    if len(value) != depth:
        raise ValueError(
            f"{name} must be one value, or one for each of the {depth} layers after the input, "
            f"got {value!r}"
        )
    return value


def _activation(name: str, width: int, activity: float | None, winners: int | None) -> nn.Module:
    if winners is not None:
        activation = KWinners(check_count("winners", winners))
        activation.check_width(width)
        return activation
    if activity is None or not 0 < check_number("activity", activity) < 1:
        raise ValueError(
            f"the {name} layer needs an activity between 0 and 1, got {activity}; for k-winners "
            "dynamics, give its number of winners"
        )
    return Step()
