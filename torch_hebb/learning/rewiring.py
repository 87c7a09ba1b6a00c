"""Structural plasticity: weak synapses give way to new ones."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_finite, check_number
from torch_hebb.learning.learners import Learners, plastic_layers
from torch_hebb.learning.summing import gathered, share_random_state
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.plasticity.rules import Rules
from torch_hebb.synapses.base import Synapses
from torch_hebb.synapses.selection import Sides, most_wanted, weakest

Growth = Literal["demand", "random"] | None


@torch.no_grad()
def rewire(
    model: nn.Module,
    fraction: float,
    *,
    grow: Growth = None,
    optimizers: Iterable[torch.optim.Optimizer] = (),
) -> dict[str, int]:
    """Prune the weakest synapses of each diluted layer, and grow as many new ones elsewhere.

    A new synapse is plastic and starts with a weight of zero. Fixed synapses stay, and layers that
    do not learn or are in ``eval()`` mode are left alone. Eligibility traces, monitors and the
    changes that a :class:`LocalOptimizer` has collected follow by themselves. With several
    processes, all of them must make the call.

    Args:
        model: A layer, or any module that holds some.
        fraction: The share of each layer's plastic synapses to replace. A layer with too few empty
            slots replaces fewer.
        grow: ``"demand"`` grows where the layer's rule asked for the largest change in its last
            update, and ``"random"`` anywhere. By default it is by demand, and at random in a layer
            that has not learnt from its last batch.
        optimizers: Torch optimizers that keep a state for each weight, such as Adam's moments.

    Returns:
        The number of synapses that were replaced, by the name of each layer that took part.

    Example:
        >>> import torch_hebb as th
        >>> layer = th.DilutedLinear(20, 10, mask=th.functional.fixed_in_degree_mask((10, 20), 5))
        >>> rewire(nn.Sequential(layer), 0.2)
        {'0': 10}
        >>> int(layer.mask.sum())
        50
    """
    fraction, optimizers = check_number("fraction", fraction, 0, 1), list(optimizers)
    check_growth(grow)
    layers = rewirable_layers(model)
    if not layers:
        warnings.warn(
            "nothing is rewired, as no layer has absent synapses, plastic ones and a rule",
            stacklevel=3,
        )
    active = {name: layer for name, layer in layers.items() if layer.training}
    weights = [id(layer.weight) for layer in plastic_layers(model).values()]
    for layer in (active or layers).values():
        if weights.count(id(layer.weight)) > 1:
            raise ValueError(f"{layer.label} shares its weight, so it cannot be rewired by itself")
        layer.check_training()
        layer.check_rewirable()
        check_finite(f"the weights of {layer.label}", layer.synapses.conducting())
    rules_of = Learners.of(model).rules_of
    # All that can be refused comes before the first change.
    jobs = {
        name: (layer, _as_new_ones_get_them(layer), _requests(layer, rules_of(layer), grow))
        for name, layer in active.items()
    }
    return {name: _rewire(*job, fraction, optimizers) for name, job in jobs.items()}


def check_growth(grow: Growth) -> Growth:
    """Return ``grow``, or refuse it unless it names a way to place new synapses."""
    if grow not in ("demand", "random", None):
        raise ValueError(f"grow must be 'demand', 'random' or None, got {grow!r}")
    return grow


def rewirable_layers(model: nn.Module) -> dict[str, PlasticLayer]:
    """Return the layers that have absent synapses, and in which a new one would learn."""
    return {
        name: layer
        for name, layer in plastic_layers(model).items()
        if (layer.learns or layer.weight.requires_grad)
        and (synapses := layer.synapses).movable().any()
        and synapses.in_degrees().sum() < math.prod(layer.shape)
    }


def _rewire(
    layer: PlasticLayer,
    synapses: Synapses,
    requests: list[Sides],
    fraction: float,
    optimizers: list[torch.optim.Optimizer],
) -> int:
    if not (count := round(fraction * int(synapses.movable().count_nonzero()))):
        return 0
    generator, shape = torch.Generator().manual_seed(_common_seed(layer)), layer.weight.shape
    grown = most_wanted(synapses, layer.vacancies, count, requests, generator)
    if not len(grown):
        return 0
    rewiring = layer.change_wiring(weakest(synapses, len(grown), generator), grown)
    for state in (optimizer.state.get(layer.weight, {}) for optimizer in optimizers):
        for name, values in state.items():
            if isinstance(values, Tensor) and values.shape == shape:
                state[name] = rewiring.carry(values)
    return len(grown)


def _common_seed(layer: PlasticLayer) -> int:
    """Return the next seed, after catching up with any process that has drawn more."""
    share_random_state(layer)
    return layer.next_seed()


def _as_new_ones_get_them(layer: PlasticLayer) -> Synapses:
    """Return the synapses, in a sparse layer with the bounds that new ones will have."""
    synapses = layer.synapses
    if not layer.sparse or layer.lower_bound is layer.upper_bound is None:
        return synapses
    lowest, highest = (
        shared if getattr(layer, name) is None else layer.value_for_new_synapses(name)
        for name, shared in zip(
            ("lower_bound", "upper_bound"), layer.bounds or (-math.inf, math.inf), strict=True
        )
    )
    if not lowest < highest:
        raise ValueError(
            f"{layer.label} is sparse, so a new synapse takes the tightest of the others' bounds, "
            f"and ({lowest:g}, {highest:g}) leaves it no room; use the dense form, which keeps "
            "bounds for absent synapses, or fix signs with excitatory="
        )
    return replace(synapses, bounds=(lowest, highest))


def _requests(layer: PlasticLayer, rules: Rules, grow: Growth) -> list[Sides]:
    """Return the terms that the rules last asked for in all processes, as they would apply."""
    if grow == "random":
        return []
    record = layer.last_record
    asked = () if record is None else record.requests
    terms = [term for request in asked for term in request.factored().terms]
    own = [(torch.as_tensor(term.post).cpu(), torch.as_tensor(term.pre).cpu()) for term in terms]
    requests = [request for part in gathered(own) for request in part]
    if grow == "demand" and not requests:
        raise RuntimeError(
            f"{layer.label} has not learnt from its last batch, so its rule has asked for nothing; "
            "rewire after an update and before the next forward pass, or pass grow='random'"
        )
    for key, transform in rules.transforms.items():
        state = {name: values.cpu() for name, values in layer.states.get(key, {}).items()}
        requests = [transform.foresee(post, pre, state) for post, pre in requests]
    return requests
