"""What the compiled step supports. Each check raises an error that says what stands in the way."""

from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_hebb._fast_paths import hooked
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.plasticity.compiled import constants_of
from torch_hebb.plasticity.rules import Rules


class UnsupportedError(Exception):
    """The compiled step cannot stand in for a module."""

    def explained(self, pathway: nn.Module) -> str:
        """Return the reason, with the module under its name in the network."""
        module, reason = self.args
        names = {each: name for name, each in getattr(pathway, "network", pathway).named_modules()}
        place = f" {names[module]!r}" if names.get(module) else ""
        return f"its {type(module).__name__}{place} {reason}"


def require(condition: Any, module: nn.Module, reason: str) -> None:
    if not condition:
        raise UnsupportedError(module, reason)


def check_unhooked(module: nn.Module) -> None:
    require(not hooked(module), module, "has a hook")


def check_floats(module: nn.Module, *tensors: Tensor) -> None:
    for each in tensors:
        if not (each.is_cpu and each.dtype is torch.float32):
            reason = f"is {each.dtype} on {each.device}, and not float32 on the CPU"
            raise UnsupportedError(module, reason)
        require(each.is_contiguous(), module, "has tensors that are not contiguous")


def settings_of(rules: Rules, module: nn.Module) -> tuple[float, ...]:
    """Return the constants of the normalized rule, or refuse any other."""
    constants, (leaf, *others) = constants_of(rules), rules.leaves
    plain = leaf.rule.passes_input and not (others or leaf.rule.scaled)
    if constants is None or not plain or leaf.rule.rate != constants[0]:
        raise UnsupportedError(module, "has another rule than NormalizedThreeFactor")
    return constants


def check_layer(layer: PlasticLayer, known: Collection[str] = ()) -> None:
    """Refuse a layer unless it is training, in float32 on the CPU, and with ``known`` options."""
    check_unhooked(layer)
    options = sorted(layer.options().difference(known))
    require(not options, layer, f"uses {' and '.join(options)}")
    check_floats(layer, layer.weight)
    require(layer.training, layer, "is in eval() mode")


def check_wrapped(layer: PlasticLayer, known: Collection[str] = ()) -> None:
    """Refuse a layer of a stack that the loops cannot run."""
    check_layer(layer, known)
    exists = layer.mask.numpy()
    if not exists.all():  # the loops do not mask what they conduct
        pathways = [each for each in (layer.weight, layer.feedback) if each is not None]
        stray = any(((view(each) != 0) > exists).any() for each in pathways)
        require(not stray, layer, "has weights at absent synapses")


def view(tensor: Tensor, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Return a tensor's numbers. The loops check no bounds, so a loaded state's shape must fit."""
    if shape is not None and tensor.shape != shape:
        raise ValueError(
            f"the agent's state is damaged: a tensor has shape {tuple(tensor.shape)}, not {shape}"
        )
    return tensor.detach().numpy()
