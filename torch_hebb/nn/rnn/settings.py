"""The settings of a recurrent layer, at construction and when they are set later."""

from typing import Any

import torch
from torch import Tensor

from torch_hebb import _host
from torch_hebb.neurons.model import NeuronModel
from torch_hebb.nn.arguments import per_neuron

SHARED = frozenset(("hebbian", "anti_hebbian", "activation", "reduction"))
"""The settings that both projections take."""

STRUCTURE = frozenset(("input_size", "hidden_size", "dilution", "input_dilution", "sparse", "seed"))

ELSEWHERE = {
    **{name: f"set recurrent.{name}" for name in ("mask", "cost", "bounds", "excitatory")},
    **{f"input_{name}": f"set input.{name}" for name in ("mask", "plastic", "excitatory")},
    "neurons": "build another",
    "input_hebbian": "set input.hebbian",
    "threshold": "set recurrent.threshold",
    "update_noise": "set input.noise and recurrent.noise",
    "gain": "scale recurrent.weight",
    "input_gain": "scale input.weight",
    "spectral_radius": "call recurrent.set_spectral_radius",
}
"""The arguments of the constructor that belong to a projection afterwards."""


def check_model(model: NeuronModel, neurons: int, dt: float) -> None:
    """Refuse a neuron model that a recurrent layer cannot run."""
    if not isinstance(model, NeuronModel):
        raise TypeError(f"neurons must be a NeuronModel, such as th.neurons.LIF(), got {model!r}")
    if len(model.receptors) not in (0, 2):
        raise ValueError(
            "a DilutedRNN serves a single current, or two receptors, for excitation and then "
            f"inhibition; {type(model).__name__} has {model.receptors}"
        )
    model.check(neurons, dt)


def numbers_in(bounds: Any) -> Any:
    """Return the bounds without a side that has a value for each recurrent synapse."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        return bounds
    lowest, highest = (None if getattr(side, "ndim", 0) else side for side in bounds)
    return lowest, highest


def time_constants(tau: Any, neurons: int, generator: torch.Generator) -> Tensor:
    """Return one time constant for each neuron, from a number, a tensor or a range."""
    spread = isinstance(tau, tuple | list) and len(tau) == 2
    values = per_neuron("tau", tau, 2 if spread else neurons)
    if not (values > 0).all():
        raise ValueError(f"tau must be positive, in seconds, got {values.min():g}")
    if not spread:
        return values
    # Shuffled, so that a neuron's speed does not go with its place or its sign.
    places = torch.randperm(neurons, generator=generator, device="cpu").double()
    return values[0] * (values[1] / values[0]) ** (places / max(neurons - 1, 1))


def check_step(dt: float, tau: Tensor) -> None:
    """Refuse a step that is longer than a time constant."""
    if torch.compiler.is_compiling() or tau.is_meta:
        return
    fastest = _host.known(tau, _least)
    if not 0 < dt <= fastest * (1 + max(torch.finfo(tau.dtype).eps, 1e-6)):
        raise ValueError(
            f"dt must be positive and at most the fastest time constant, {fastest:g} s, or the "
            f"neurons would overshoot; got dt={dt:g}. Both are in seconds: lower dt, or raise tau"
        )


def _least(values: Tensor) -> float:
    return values.min().item()
