"""All that the monitor reads of a model beyond the documented members of its layers."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_hebb.learning.credit import CreditScheme, Rewiring, alignment
from torch_hebb.learning.learners import plastic_layers
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.plasticity.rules import Rules

__all__ = ["Rewiring", "alignment", "plastic_layers"]


class Call(NamedTuple):
    """What a layer got, its h − θ and its states, which have the neurons last.

    Attributes:
        batch: The leading dimensions of all three.
        running: Which entries of the batch are no padding, or None if all are.
    """

    pre: Tensor
    drive: Tensor
    post: Tensor
    batch: torch.Size
    running: Tensor | None


def last_call(layer: PlasticLayer) -> Call | None:
    """Return a layer's last call in training mode, unless it has none or its batch was empty."""
    if (record := layer.last_record) is None or not record.post.numel():
        return None
    return Call(record.pre, record.drive, record.post, record.layout.shape, record.layout.running)


def rules_in_force(layer: PlasticLayer) -> Rules:
    """Return the rules that a layer's last call was made under, which may be a wrapper's."""
    return (layer.last_record and layer.last_record.rules) or layer.rules


def margin_of(layer: PlasticLayer) -> float | None:
    """Return the stability that a layer's Hebbian rule aims for, within any chain of transforms."""
    rule = rules_in_force(layer).hebbian
    while rule is not None and len(rule.parts) == 1:
        (rule,) = rule.parts
    return getattr(rule, "margin", None)


def wrappers_in(model: nn.Module) -> list[CreditScheme]:
    """Return the modules that assign credit."""
    return [each for each in model.modules() if isinstance(each, CreditScheme)]


def last_choices(wrappers: Iterable[CreditScheme]) -> list[Tensor]:
    """Return the input of each choice in the wrappers' last passes."""
    heads = [head for each in wrappers if each.tape for head in each.tape.heads]
    return [head.values.detach() for head in heads if head.chosen is not None]


def conducting(layer: PlasticLayer) -> Tensor:
    """Return the weights in float32, with zero for the absent synapses."""
    return layer.synapses.conducting().float()


def in_degrees(layer: PlasticLayer) -> Tensor:
    """Return each neuron's number of synapses."""
    return layer.synapses.in_degrees()


def neuron_sums(layer: PlasticLayer, values: Tensor) -> Tensor:
    """Return the sum over each neuron's synapses of values that are shaped like ``weight``."""
    return layer.synapses.neuron_sums(values)


def sparse_rows(layer: PlasticLayer, neurons: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the presynaptic indices and the weights of some neurons of a sparse layer."""
    pointers, columns = layer.row_pointers.cpu().numpy(), layer.columns.cpu().numpy()
    weight = layer.weight.float().numpy(force=True)
    rows = [slice(pointers[neuron], pointers[neuron + 1]) for neuron in neurons]
    return [(columns[row], weight[row]) for row in rows]
