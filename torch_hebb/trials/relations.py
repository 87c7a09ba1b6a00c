"""Whether a network can find some input-output relations, and how soon by blind search."""

import math

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_finite
from torch_hebb.functional.patterns import as_tensor
from torch_hebb.learning.learners import plastic_layers
from torch_hebb.nn.activations import KWinners, Sign, Step
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.rules.anti_hebbian import AntiHebbian
from torch_hebb.synapses.base import full_precision
from torch_hebb.theory.search import a_priori_trials
from torch_hebb.trials.supported import plain_layers


def output_layer(network: nn.Module) -> PlasticLayer:
    """Return the last plastic layer."""
    return list(plastic_layers(network).values())[-1]


def blind_search_steps(network: nn.Module, targets: Tensor) -> float | None:
    """Return the mean steps M_a of blind search, or None if the output layer does not define it."""
    layer = output_layer(network)
    if isinstance(layer.activation, KWinners):
        return a_priori_trials(targets, activity=None)
    if not isinstance(layer.anti_hebbian, AntiHebbian):
        return None
    trials = a_priori_trials(targets, activity=layer.anti_hebbian.target(None))
    return trials if math.isfinite(trials) else None


def check_relations(network: nn.Module, inputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Return copies of the pairs in the network's dtype and on its device, or refuse them."""
    weight = output_layer(network).weight
    inputs, targets = (
        as_tensor(each, "inputs and targets").detach().to(weight.device, weight.dtype, copy=True)
        for each in (inputs, targets)
    )
    if inputs.ndim < 2 or targets.ndim != 2 or len(inputs) != len(targets) or not len(inputs):
        raise ValueError(
            "inputs and targets must hold one row for each of one or more pairs, got shapes "
            f"{tuple(inputs.shape)} and {tuple(targets.shape)}; for class numbers, use one_hot"
        )
    check_finite("inputs", inputs)
    check_finite("targets", targets)
    _check_consistent(inputs, targets)
    _check_output(output_layer(network), _answer(network, inputs[0]), targets)
    if (layers := plain_layers(network)) and all(_binary(layer) for layer in layers):
        _check_paths(layers, inputs, targets)
    return inputs, targets


def knows_all(network: nn.Module, inputs: Tensor, targets: Tensor) -> bool:
    """Return whether the network gives every target now, without learning in between."""
    pairs = zip(inputs, targets, strict=True)
    with full_precision(inputs.device):
        return all(torch.equal(_answer(network, each), target) for each, target in pairs)


def _answer(network: nn.Module, sample: Tensor) -> Tensor:
    """Return the network's output, with nothing remembered."""
    modes = {module: module.training for module in network.modules()}
    try:
        with torch.no_grad():
            return network.eval()(sample.unsqueeze(0))[0]
    finally:
        for module, training in modes.items():
            module.training = training


def _check_consistent(inputs: Tensor, targets: Tensor) -> None:
    seen: dict[bytes, int] = {}
    for pair, row in enumerate((inputs.cpu().double() + 0.0).numpy()):  # + 0.0 turns −0 into 0
        first = seen.setdefault(row.tobytes(), pair)
        if first != pair and not torch.equal(targets[first], targets[pair]):
            raise ValueError(
                f"pairs {first} and {pair} contradict each other: they have the same input and "
                "different targets; drop one"
            )


def _check_output(layer: PlasticLayer, answer: Tensor, targets: Tensor) -> None:
    if targets.shape[1:] != answer.shape:
        raise ValueError(
            f"a target must have the output's shape {tuple(answer.shape)}, "
            f"got {tuple(targets.shape[1:])}"
        )
    silent = layer.coding.value
    if ((answer != 1) & (answer != silent)).any() and not isinstance(
        layer.activation, Step | Sign | KWinners
    ):
        raise ValueError(
            f"the output must be {layer.coding} to match a target, but {layer.activation} gives "
            "other values; end the network with Step, Sign or KWinners"
        )
    if (odd := (targets != 1) & (targets != silent)).any():
        raise ValueError(
            f"targets must be {layer.coding}, like the output layer, got {targets[odd][0]:g}"
        )
    if isinstance(winners := layer.activation, KWinners):
        firing = targets.sum(1)
        wrong = firing != winners.k if winners.above is None else firing > winners.k
        if wrong.any():
            pair = int(wrong.nonzero()[0])
            raise ValueError(
                f"target {pair} has {firing[pair]:g} firing neurons, which {winners} cannot "
                "produce; change the number of winners, or use threshold dynamics"
            )


def _binary(layer: DilutedLinear) -> bool:
    return type(layer.activation) in (Step, KWinners)


def _check_paths(layers: list[DilutedLinear], inputs: Tensor, targets: Tensor) -> None:
    """A neuron that no firing input can reach has h = 0 for ever, and θ alone sets its state."""
    may_fire = (inputs.T != 0).float()  # one column a pair; floats are faster than bools here
    for layer in layers:
        rivals = isinstance(layer.activation, KWinners)  # a neuron wins when the others lose
        reached = (layer.mask.float() @ may_fire).clamp_(rivals, 1)
        may_fire = torch.maximum(reached, (layer.threshold < 0).float().unsqueeze(1))
    if (stuck := (reached.T == 0) & (targets != may_fire.T)).any():
        pair, neuron = stuck.nonzero()[0].tolist()
        raise ValueError(
            f"the network cannot produce target {pair}: no path of synapses leads from a firing "
            f"input to output neuron {neuron}; lower the dilution, or change the input"
        )
