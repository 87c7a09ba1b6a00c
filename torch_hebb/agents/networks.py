"""The networks that an agent builds for itself."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from torch_hebb.agents import images
from torch_hebb.agents.pathways import Coincidence
from torch_hebb.agents.settings import Settings
from torch_hebb.nn.activations import KWinners
from torch_hebb.nn.conv import DilutedConv2d
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.nn.rnn.layer import DilutedRNN

SPREAD = 1.3
"""The standard deviation of the expansion's centres, a little wider than the observations'."""

BIAS_DEVIATION = 0.5
"""The spread of the first hidden layer's thresholds."""

TIME_CONSTANTS = 1.0, 50.0
"""The range of the recurrent neurons' time constants, in steps of the environment."""

Seeds = Iterator[int]


def expansion(features: int, settings: Settings, seeds: Seeds) -> DilutedLinear:
    """Return a fixed layer in which the neurons fire whose random centres are nearest the input.

    With weights c and the threshold |c|² / 2, a neuron's drive is (|x|² − |x − c|²) / 2.
    """
    layer = DilutedLinear(
        features,
        settings.hidden[0],
        activation=KWinners(settings.winners),
        hebbian=None,
        anti_hebbian=None,
        seed=next(seeds),
    )
    layer.weight.mul_(SPREAD * features**0.5)
    layer.threshold.copy_(layer.weight.square().sum(1) / 2)
    return layer


def action_values(neurons: int, active: int, actions: int, seeds: Seeds) -> DilutedLinear:
    """Return a layer that reads a value for each action from a sparse code, starting at zero."""
    layer = _linear(
        neurons, actions, seeds, hebbian=Coincidence(), anti_hebbian=None, active_inputs=active
    )
    layer.weight.zero_()
    return layer


def deep(
    features: int, image: images.Image | None, outputs: int, settings: Settings, seeds: Seeds
) -> nn.Sequential:
    """Return any convolutions, any recurrent layer, normalized hidden layers and a read-out.

    The first layer is not diluted, since a few observations have no redundancy to spare.
    """
    modules: list[nn.Module] = []
    hidden = list(settings.hidden)
    if image is not None and settings.channels:
        modules, features = _convolutions(image, settings.channels, seeds)
    if settings.network == "recurrent":
        inputs, features = features, hidden.pop(0)
        modules.append(
            DilutedRNN(
                inputs,
                features,
                tau=TIME_CONSTANTS,
                dt=1.0,
                input_gain=1.0,
                dilution=settings.dilution,
                stateful=True,
                seed=next(seeds),
            )
        )
    for neurons in hidden:
        layer = _linear(features, neurons, seeds, dilution=settings.dilution if modules else 0.0)
        if not modules:  # without biases, normalized layers would see only an input's direction
            generator = torch.Generator().manual_seed(next(seeds))
            layer.threshold.normal_(0, BIAS_DEVIATION, generator=generator)
        modules += [layer, nn.LayerNorm(neurons, elementwise_affine=False), nn.LeakyReLU()]
        features = neurons
    readout = _linear(features, outputs, seeds)
    with torch.no_grad():
        readout.weight.mul_(0.1)  # so that the first policy is nearly uniform
    return nn.Sequential(*modules, readout)


def _convolutions(
    image: images.Image, channels: tuple[int, ...], seeds: Seeds
) -> tuple[list[nn.Module], int]:
    """Return normalized convolutions that end flat, and the number of their outputs."""
    modules: list[nn.Module] = []
    inputs, size = image.shape[0], image.shape[1:]
    for filters in channels:
        kernel, stride = images.window(min(size))
        modules += [
            DilutedConv2d(
                inputs, filters, kernel, stride=stride, activation=nn.Identity(), seed=next(seeds)
            ),
            nn.GroupNorm(1, filters, affine=False),
            nn.LeakyReLU(),
        ]
        inputs, size = filters, images.shrunk(*size)
    return [*modules, nn.Flatten()], inputs * math.prod(size)


def _linear(inputs: int, neurons: int, seeds: Seeds, **options: Any) -> DilutedLinear:
    return DilutedLinear(inputs, neurons, activation=nn.Identity(), seed=next(seeds), **options)
