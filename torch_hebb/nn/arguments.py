"""Checks of the arguments and the inputs that all layers share."""

import random
from collections.abc import Callable, Collection
from typing import Any, Literal, get_args
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn

from torch_hebb import _host
from torch_hebb._checks import check_count, check_finite
from torch_hebb.nn.activations import KWinners, Step
from torch_hebb.rules.base import Rule
from torch_hebb.synapses import constraints

Bounds = constraints.Bounds
Excitatory = constraints.Excitatory
Reduction = Literal["sum", "mean"]
Device = torch.device | str | None


def check_activation(activation: nn.Module | None, neurons: int) -> nn.Module:
    if activation is None:
        return Step()
    if not isinstance(activation, nn.Module):
        raise TypeError(f"activation must be an nn.Module, such as th.Step(), got {activation!r}")
    if isinstance(activation, KWinners):
        activation.check_width(neurons)
    return activation


def check_rule(name: str, rule: Rule | None) -> Rule | None:
    if rule is not None and not isinstance(rule, Rule):
        raise TypeError(
            f"{name} must be a rule, such as th.rules.EnergySaving(), or None, got {rule!r}"
        )
    return rule


def check_reduction(name: str, reduction: Reduction) -> Reduction:
    if reduction not in get_args(Reduction):
        raise ValueError(f"{name} must be 'sum' or 'mean', got {reduction!r}")
    return reduction


def check_time_dim(name: str, time_dim: int | None) -> int | None:
    if time_dim not in (None, 0, 1) or isinstance(time_dim, bool):
        raise ValueError(
            f"{name} must be 1 for (batch, time, ...), 0 for (time, batch, ...) or None, "
            f"got {time_dim!r}"
        )
    return time_dim


CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "hebbian": check_rule,
    "anti_hebbian": check_rule,
    "reduction": check_reduction,
    "time_dim": check_time_dim,
}
"""The check of each setting of a layer that needs nothing but its value."""

RATES = frozenset(("rate", "lr", "learning_rate", "rule"))
"""The names under which a user may look for a learning rate, which belongs to the rule."""


def is_ours(module: nn.Module) -> bool:
    """Return False for a user's subclass, which may have attributes of any name."""
    return type(module).__module__.startswith("torch_hebb.")


def check_settable(
    module: nn.Module, name: str, value: Any, structure: Collection[str] = (), rule: str = "hebbian"
) -> None:
    """Refuse an attribute that would have no effect, such as one of the module's ``structure``."""
    kind = type(module).__name__
    if name in RATES and name != rule and is_ours(module):
        raise AttributeError(
            f"a {kind} has no {name}, so setting it would have no effect. The learning rate "
            f"belongs to the rule: set {rule} = dataclasses.replace({rule}, rate=...), or pass "
            "scale= to th.reinforce"
        )
    if name in structure and getattr(module, name, None if is_ours(module) else value) != value:
        raise AttributeError(
            f"the {name} of a {kind} cannot be changed once it is built; build another"
        )


def first_random_state(seed: int | None) -> int:
    """Return a layer's seed hashed, so that layers with consecutive seeds share no draws."""
    if seed is None:
        seed = int(torch.randint(2**62, (), device="cpu"))
    return random.Random(check_count("seed", seed, least=0)).getrandbits(62)


def check_dtype(dtype: torch.dtype | None) -> torch.dtype:
    if dtype is not None and not dtype.is_floating_point:
        raise TypeError(f"dtype must be a floating-point type, got {dtype}")
    return dtype or torch.get_default_dtype()


def per_neuron(name: str, values: float | Tensor, neurons: int) -> Tensor:
    """Return a number, or one for each neuron, as a float64 vector of its own."""
    vector = torch.as_tensor(values, dtype=torch.float64, device="cpu").detach()
    if vector.shape not in ((), (neurons,)):
        raise ValueError(
            f"{name} must be a number, or one for each of the {neurons} neurons, "
            f"got shape {tuple(vector.shape)}"
        )
    check_finite(name, vector)
    return vector.expand(neurons).clone()


def like_present(name: str, values: Any, present: Tensor) -> Tensor:
    """Return new per-neuron values in the form of the buffer or parameter that they replace."""
    if not (isinstance(values, Tensor) and values.shape == present.shape):
        values = per_neuron(name, values, len(present)).to(present)
    if isinstance(present, nn.Parameter) and not isinstance(values, nn.Parameter):
        return nn.Parameter(values, requires_grad=present.requires_grad)
    return values


def check_tensor(x: object) -> None:
    """Refuse an input that is not a real tensor."""
    if not isinstance(x, Tensor) or x.is_complex():
        kind = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"the input must be a real tensor, got {kind}; try torch.as_tensor")


_vouched: WeakValueDictionary[int | None, Tensor] = WeakValueDictionary()
"""The last output of a layer on a device, by its version."""


def check_values(x: Tensor) -> None:
    """Refuse NaN and infinity, unless a layer has just made this input from a finite one."""
    if torch.compiler.is_compiling() or x.is_cpu or _vouched.get(_host.version(x)) is not x:
        check_finite("the input", x)


def vouch_for(output: Tensor) -> Tensor:
    """Spare the next layer its check, for which it would have to wait for the device."""
    if not (torch.compiler.is_compiling() or output.is_cpu):
        _vouched.clear()
        _vouched[_host.version(output)] = output
    return output
