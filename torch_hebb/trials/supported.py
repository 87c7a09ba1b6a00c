"""Which networks the compiled trial-and-error loop can run. Any other takes the plain path."""

import itertools
from typing import cast

import torch
from torch import nn

from torch_hebb import kernels
from torch_hebb._fast_paths import hooked
from torch_hebb.nn.activations import KWinners, Step
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.rules.anti_hebbian import AntiHebbian
from torch_hebb.rules.energy_saving import EnergySaving


def plain_layers(network: nn.Module) -> list[DilutedLinear]:
    """Return the layers of a network that does nothing but run them in turn; otherwise none."""
    sequence = isinstance(network, nn.Sequential) and type(network).forward is nn.Sequential.forward
    parts = list(cast(nn.Sequential, network)) if sequence else [network]
    layers = [part for part in parts if type(part) is DilutedLinear]
    return layers if len(layers) == len(parts) and not any(map(hooked, network.modules())) else []


def compilable_layers(network: nn.Module) -> list[DilutedLinear]:
    """Return the layers of a network that the compiled loop may run; otherwise none."""
    layers = plain_layers(network)
    fits = (
        all(_compilable(layer) for layer in layers)
        and all(a.out_features == b.in_features for a, b in itertools.pairwise(layers))
        and {layer.weight.dtype for layer in layers} in ({torch.float32}, {torch.float64})
        and len({layer.weight.data_ptr() for layer in layers}) == len(layers)  # none are tied
    )
    return layers if fits and kernels.enabled() else []


def _compilable(layer: DilutedLinear) -> bool:
    # Exact types, because a subclass may do anything.
    return (
        layer.options() <= {"noise"}
        and layer.training
        and layer.weight.is_cpu
        and type(layer.activation) in (Step, KWinners)
        and getattr(layer.activation, "above", None) is None
        and (layer.hebbian is None or type(layer.hebbian) is EnergySaving)
        and (layer.anti_hebbian is None or type(layer.anti_hebbian) is AntiHebbian)
    )
