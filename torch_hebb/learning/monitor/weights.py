"""The size, the steps and the wiring of a layer's synapses."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torch_hebb.learning.monitor import reading
from torch_hebb.learning.monitor.neurons import Entries
from torch_hebb.learning.monitor.writing import sample
from torch_hebb.nn.layer import PlasticLayer


def rms(layer: PlasticLayer) -> float | None:
    """Return the root mean square of the weights of the synapses that exist, if there are any."""
    count = layer.weight.numel() if layer.sparse else int(layer.mask.count_nonzero())
    return float(vector_norm(reading.conducting(layer).detach())) / count**0.5 if count else None


def checksum(layer: PlasticLayer) -> tuple[float, float]:
    """Return two numbers that tell whether the weights have moved, by whatever means."""
    weight = layer.weight.detach().flatten().float()
    return float(weight.sum()), float(weight.dot(weight))


def of_weights(name: str, layer: PlasticLayer, detailed: bool) -> Entries:
    """Yield the size of the weights, and the alignment of their feedback."""
    if (size := rms(layer)) is not None:
        yield f"weights/{name}/rms", size
    if detailed:
        weights = sample(layer.weight)
        yield f"weights/{name}/all", weights if layer.sparse else weights[sample(layer.mask)]
    if layer.feedback is not None:
        yield f"feedback/{name}/alignment", reading.alignment(layer)


def of_step(name: str, layer: PlasticLayer, before: Tensor) -> Entries:
    """Yield the energy of the step from the weights ``before``, and its length against theirs."""
    change = (layer.weight - before.to(layer.weight)).float()
    if length := float(vector_norm(weights := reading.conducting(layer))):
        yield f"step/{name}/relative", float(vector_norm(change)) / length
        along = float((change * weights).sum()) / length**2  # as decay is, whatever the rate
        yield f"step/{name}/turn", float(vector_norm(change.sub(weights, alpha=along))) / length
    squares = change.square_()
    yield f"energy/{name}/per_step", (squares if layer.cost is None else layer.cost * squares).sum()


def of_wiring(name: str, layer: PlasticLayer, grown: int) -> Entries:
    """Yield a diluted layer's degrees and turnover, and the balance of one under Dale's law."""
    if layer.sparse or not layer.mask.view(torch.uint8).min():  # faster than all()
        degrees = reading.in_degrees(layer)
        total = int(degrees.sum())
        slots = layer.in_features * layer.out_features if layer.sparse else layer.weight.numel()
        yield f"wiring/{name}/dilution", 1 - total / slots
        yield f"wiring/{name}/turnover", grown / max(total, 1)
        yield f"wiring/{name}/isolated", (degrees == 0).float().mean()
        yield f"wiring/{name}/in_degree", sample(degrees)
    if layer.excitatory is not None:
        weights = reading.conducting(layer)
        net, size = (reading.neuron_sums(layer, each) for each in (weights, weights.abs()))
        yield f"balance/{name}/excitation", (size + net).mean() / 2
        yield f"balance/{name}/inhibition", (size - net).mean() / 2
        yield f"balance/{name}/per_neuron", sample(net / size)
