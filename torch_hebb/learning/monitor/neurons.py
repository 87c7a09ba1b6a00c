"""What the states of each kind of neuron say about its health."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torch_hebb.learning.monitor.writing import sample
from torch_hebb.nn.activations import Choice, KWinners, Sign, Step, Tanh, firing_level_of
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.plasticity.rules import Rules
from torch_hebb.rules.anti_hebbian import AntiHebbian

Entries = Iterator[tuple[str, float | Tensor]]
"""Tags with their values: a number for a curve, or a tensor with dimensions for a histogram."""

NEAR = 0.01
"""A state this close to a bound of its activation counts as being at it."""


def rules_in_force(layer: PlasticLayer) -> Rules:
    """Return the rules that a layer's last call was made under, which may be a wrapper's."""
    return (layer.last_record and layer.last_record.rules) or layer.rules


def is_linear(layer: PlasticLayer) -> bool:
    """Return whether a layer only sums, as read-outs and the layers of a converted model do."""
    return isinstance(layer.activation, nn.Identity)


def is_binary(layer: PlasticLayer) -> bool:
    """Return whether a layer's neurons have only two states."""
    return isinstance(layer.activation, Step | Sign | KWinners | Choice)


def bounds_of(layer: PlasticLayer) -> tuple[float, float]:
    """Return the states at which a layer's activation is flat, or infinities where it never is."""
    activation = layer.activation
    if isinstance(activation, nn.Hardtanh):
        return activation.min_val, activation.max_val
    if isinstance(activation, Sign | Tanh | nn.Tanh | nn.Softsign):
        return -1.0, 1.0
    if is_binary(layer) or isinstance(activation, nn.Sigmoid | nn.Hardsigmoid):
        return 0.0, 1.0
    if hasattr(activation, "coding"):  # the user's own
        return (0.0 if layer.coding is Step.coding else -1.0), 1.0
    return (-math.inf if is_linear(layer) else 0.0), math.inf


def firing(layer: PlasticLayer, states: Tensor) -> Tensor:
    """Return 1 where a state is above the activation's value at h = θ, and otherwise 0."""
    activation = layer.activation
    if isinstance(activation, nn.Softplus):
        level = math.log(2) / activation.beta
    elif isinstance(activation, nn.Softmax):
        level = 1 / states.shape[-1]
    else:
        level = firing_level_of(activation)
    return states.to(torch.float32, copy=True).gt_(level)  # much faster than going through bool


def sickness(layer: PlasticLayer, states: Tensor) -> str | None:
    """Return "silent" or "saturated" if a whole layer is stuck at one bound of its activation."""
    low, high = bounds_of(layer)
    least, most = (float(each) for each in states.aminmax())
    if low - NEAR <= least and most <= low + NEAR and not firing(layer, states).any():
        return "silent"
    if most < high - NEAR:
        return None
    return "saturated" if ((states - high).abs() <= NEAR).float().mean() >= 0.99 else None


def has_free_activity(layer: PlasticLayer) -> bool:
    """Return whether a layer's neurons fire, in a number that its activation does not fix."""
    fixed = layer.winner_share is not None and getattr(layer.activation, "above", None) is None
    return not (is_linear(layer) or fixed)


def target_activity(layer: PlasticLayer, punished: bool) -> float | None:
    """Return the share of neurons that the activation aims at, or a punishment rule that acts."""
    rules = rules_in_force(layer)
    hebbian, anti_hebbian = rules.hebbian, rules.anti_hebbian
    acts = punished and not (hebbian is not None and (hebbian.gated or hebbian.unsupervised))
    if layer.winner_share is None and acts and isinstance(anti_hebbian, AntiHebbian):
        return anti_hebbian.target(None) if layer.any_plastic else None
    return layer.winner_share


def of_firing(
    name: str, layer: PlasticLayer, states: Tensor, detailed: bool, punished: bool
) -> Entries:
    """Yield the share of the neurons that fire in a batch, and its target."""
    fires = firing(layer, states)
    yield f"activity/{name}/mean", fires.mean()
    if (target := target_activity(layer, punished)) is not None:
        yield f"activity/{name}/target", target
    if detailed:
        yield f"activity/{name}/per_sample", sample(fires.mean(1))
        yield f"activity/{name}/per_neuron", sample(fires.mean(0))


def of_range(name: str, layer: PlasticLayer, states: Tensor) -> Entries:
    """Yield how much of their range the neurons have used in many samples."""
    yield f"activity/{name}/dead", 1 - float(firing(layer, states.amax(0)).mean())
    low, high = bounds_of(layer)
    if is_binary(layer):
        yield f"activity/{name}/saturated", firing(layer, states.amin(0)).mean()
    elif math.isfinite(high):
        flat = states >= high - NEAR
        if not isinstance(layer.activation, nn.ReLU6):  # a rectifier's 0 is its ordinary rest
            flat |= states <= low + NEAR
        yield f"activity/{name}/saturated", flat.float().mean()
    elif is_linear(layer):
        yield f"activity/{name}/rms", states.square().mean().sqrt()


def of_choices(drives: list[Tensor]) -> Entries:
    """Yield how firm the choices are, and how much they favour one answer."""
    for place, drive in enumerate(drives):
        prefix = f"choice/{place}" if len(drives) > 1 else "choice"
        best, answers = drive.topk(2)
        margins = best[:, 0] - best[:, 1]
        if len(margins := margins[margins.isfinite()]):  # −∞ rules an answer out
            yield f"{prefix}/margin", margins.mean()
            yield f"{prefix}/margins", margins
        yield f"{prefix}/commonest", int(answers[:, 0].cpu().bincount().max()) / len(drive)
