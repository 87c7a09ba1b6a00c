"""The size, the steps and the wiring of a layer's synapses."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_hebb.learning.monitor.neurons import Entries
from torch_hebb.learning.monitor.writing import sample
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.synapses.bitwise import is_clear
from torch_hebb.synapses.feedback import alignment


def rms(layer: PlasticLayer, weights: Tensor | None = None) -> float | None:
    """Return the root mean square of the conducting ``weights``, if the layer has any synapses."""
    count = layer.weight.numel() if layer.sparse else int(layer.mask.count_nonzero())
    weights = layer.synapses.conducting().detach().float() if weights is None else weights
    return float(vector_norm(weights)) / count**0.5 if count else None


def checksum(layer: PlasticLayer) -> tuple[float, float]:
    """Return two numbers that tell whether the weights have moved, by whatever means."""
    weight = layer.weight.detach().flatten().float()
    return float(weight.sum()), float(weight.dot(weight))


def of_weights(name: str, layer: PlasticLayer, before: Tensor | None, detailed: bool) -> Entries:
    """Yield the size of the weights, their alignment, and their step from those ``before``."""
    synapses = layer.synapses
    clear = layer.sparse or is_clear(layer.weight, layer.mask)  # as they nearly always are
    weights = (layer.weight if clear else synapses.conducting()).float()
    if (size := rms(layer, weights)) is not None:
        yield f"weights/{name}/rms", size
    if detailed:
        some = sample(layer.weight)
        yield f"weights/{name}/all", some if layer.sparse else some[sample(layer.mask)]
    if layer.feedback is not None:
        yield f"feedback/{name}/alignment", alignment(layer)
    if before is None:
        return
    change, weights = (layer.weight - before.to(layer.weight)).float(), weights.flatten()
    weighed = change if synapses.cost is None else change * synapses.cost
    yield f"energy/{name}/per_step", (change := change.flatten()).dot(weighed.flatten().float())
    if square := float(weights.dot(weights)):
        yield f"step/{name}/relative", (float(change.dot(change)) / square) ** 0.5
        change.sub_(weights, alpha=float(change.dot(weights)) / square)  # as decay would move them
        yield f"step/{name}/turn", (float(change.dot(change)) / square) ** 0.5


def of_wiring(name: str, layer: PlasticLayer, grown: int) -> Entries:
    """Yield a diluted layer's degrees and turnover, and the balance of one under Dale's law."""
    if layer.sparse or not layer.mask.view(torch.uint8).min():  # faster than all()
        degrees = layer.synapses.in_degrees()
        total = int(degrees.sum())
        slots = layer.in_features * layer.out_features if layer.sparse else layer.weight.numel()
        yield f"wiring/{name}/dilution", 1 - total / slots
        yield f"wiring/{name}/turnover", grown / max(total, 1)
        yield f"wiring/{name}/isolated", (degrees == 0).float().mean()
        yield f"wiring/{name}/in_degree", sample(degrees)
    if layer.excitatory is not None:
        weights = layer.synapses.conducting().float()
        net, size = (layer.synapses.neuron_sums(each) for each in (weights, weights.abs()))
        yield f"balance/{name}/excitation", (size + net).mean() / 2
        yield f"balance/{name}/inhibition", (size - net).mean() / 2
        yield f"balance/{name}/per_neuron", sample(net / size)
