"""Warnings about networks and inputs that would run, and then learn little or nothing."""

import warnings
from itertools import pairwise

from torch import Tensor, nn

from torch_hebb.learning.credit.route import Route
from torch_hebb.nn.activations import Choice, Step
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.linear import PUNISHMENT_RULE
from torch_hebb.plasticity.rules import Rules

LARGE, SMALL = 20.0, 0.01
"""Inputs are far from order one if their root mean square is above the one, or all lie below the
other."""

_ACTIVATIONS = (
    *(nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.GELU, nn.SiLU, nn.ELU, nn.Tanh, nn.Sigmoid, nn.Softmax),
    *(nn.LayerNorm, nn.GroupNorm, nn.BatchNorm1d, nn.BatchNorm2d, Choice),
)


def on_scale(layer: PlasticLayer, rules: Rules, x: Tensor) -> None:
    """Warn if a layer that has never learnt gets an input that its initial weights do not suit."""
    if rules.normalizing is None or rules.normalizing in layer.states:
        return
    if not (layer.training and layer.any_plastic and x.numel() and x.is_floating_point()):
        return
    sizes = x.detach().float().abs()
    typical, largest = sizes.square().mean().sqrt().item(), sizes.max().item()
    if typical > LARGE or 0 < largest < SMALL:
        warnings.warn(
            f"the input of {layer.label} has a root mean square of {typical:.3g}, but its first "
            "weights and its rate assume a scale of about 1; standardize each feature",
            stacklevel=2,
        )


def on_network(route: Route) -> None:
    """Warn of what would keep a network from learning."""
    _on_rules(route)
    _on_activations(route)
    _on_blocks(route)


def on_changed_rules(before: Route, now: Route) -> None:
    """Refuse an edited copy of the default rule in a layer that has learnt by the scheme's."""
    for layer in before.credited - now.credited:
        if getattr(layer.hebbian, "default", False) and layer.any_plastic and layer in now.layers:
            raise ValueError(
                f"{layer.label} has been given {layer.hebbian!r}, a copy of the default rule, "
                "which takes no credit. It was learning by the wrapper's rule; for another rate, "
                "set its hebbian to dataclasses.replace(wrapper.rule, rate=...)"
            )


def _on_rules(route: Route) -> None:
    """Warn of a layer whose own rule takes the reward, but none of the credit."""
    for layer in (layer for layer in route.layers if layer.any_plastic):
        rules = route.rules_of(layer)
        rule, served = rules.hebbian or rules.anti_hebbian, layer in route.credited
        if rules.gated and layer.anti_hebbian not in (None, PUNISHMENT_RULE):
            warnings.warn(
                f"{layer.label} learns from signed credit, so its anti-Hebbian rule is not used",
                stacklevel=2,
            )
        if served and rule is not None and rule.corrective:
            served = layer is route.layers[-1]
        if rule and not (rule.unsupervised or served):
            warnings.warn(
                f"{layer.label} keeps its own rule {rule!r}, which takes no credit from the "
                "wrapper and so cannot train a hidden layer; leave hebbian= and anti_hebbian= at "
                "their defaults, and set the rate by the wrapper's rule=",
                stacklevel=2,
            )


def _on_activations(route: Route) -> None:
    """Warn of a layer that stands where an ``nn.Linear`` would, with its default activation."""
    for layer, after in pairwise(route.leaves):
        stepped = isinstance(layer, PlasticLayer) and type(layer.activation) is Step
        if stepped and layer in route.credited and isinstance(after, _ACTIVATIONS):
            warnings.warn(
                f"{layer.label} has the default activation Step, so the {type(after).__name__} "
                "after it sees only 0 and 1; for a linear layer, pass activation=nn.Identity()",
                stacklevel=2,
            )


def _on_blocks(route: Route) -> None:
    """Warn of a block that is one linear layer, whose activation a user's ``forward`` applies."""
    for block in route.blocks:
        linear = block.end is block.layer and type(block.layer.activation) is nn.Identity
        if linear and block.end not in route.leaves:
            warnings.warn(
                f"the block {block.name!r} is one linear layer, so its credit ignores any "
                "activation that follows; put both into a Sequential, or give it to the layer",
                stacklevel=2,
            )
