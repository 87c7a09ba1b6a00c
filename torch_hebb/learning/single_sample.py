"""The fast path of online learning: the default rules on one sample, in a small dense layer.

Such a step is some thirty operations on tiny tensors, and nearly all of its time goes into calling
them. NumPy does the same arithmetic in the same order, on the layer's own memory, for a fraction
of that cost, and needs no compiler.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch.autograd.graph import increment_version

from torch_hebb import _host
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.plasticity.signals import Signal
from torch_hebb.rules.anti_hebbian import AntiHebbian
from torch_hebb.rules.energy_saving import EnergySaving
from torch_hebb.synapses.request import LARGEST_CHANGE, Request, Term

MOST_SYNAPSES = 2**12
"""In a larger layer the arithmetic matters more than the calls, and torch's is the faster."""

_SPINS = {code: np.array([-1, 1], code) for code in "fd"}
_SUSPECT = (LARGEST_CHANGE / 2) ** 2
_TYPES = "f??ffff", "d??dddd"
"""NumPy's codes for the types of ``_Arrays``: two of bool, and all others float32 or float64."""


class _Arrays(NamedTuple):
    """Views of a layer's tensors and of its one remembered sample."""

    weight: np.ndarray
    mask: np.ndarray
    plastic: np.ndarray
    active_inputs: np.ndarray
    pre: np.ndarray
    drive: np.ndarray
    post: np.ndarray


def try_learning(learners: Sequence[Any], signal: Signal, scale: float) -> bool:
    """Update all the layers if this path suits every one of them, and return whether it did."""
    value = signal.value
    if not isinstance(value, float):
        if value.numel() != 1 or not value.is_cpu:
            return False
        value = float(value.item())
    punishment, steps = 0.0 if signal.signed else 1 - value, []
    with np.errstate(all="ignore"):
        for layer in learners:
            if not _suits(layer) or (arrays := _view(layer)) is None:
                return False
            if (factor := _factor(layer, arrays, value, punishment, scale)) is None:
                continue
            pre = arrays.pre.reshape(1, -1)
            change = factor[:, None] * pre
            if not np.vdot(change, change) < _SUSPECT:
                return False  # the plain path decides, and names the cause
            steps.append((layer, arrays, change, (factor[None], pre)))
        for layer, arrays, change, asked in steps:
            layer.note([Request([Term(*asked)])])  # type: ignore[arg-type]
            np.add(arrays.weight, change, out=arrays.weight, where=arrays.plastic)
            np.copyto(arrays.weight, 0, where=~arrays.mask)
            increment_version(layer.tensor("weight"))
    for layer in learners:
        layer.last_record.used = True
    return True


def _suits(layer: Any) -> bool:
    # Exact types, because a subclass may do anything.
    return (
        type(layer) is DilutedLinear
        and layer.training
        and layer.tensor("weight").is_cpu
        and layer.last_record is not None
        and layer.last_record.layout.shape.numel() == 1
        and layer.shape[0] * layer.shape[1] <= MOST_SYNAPSES
        and (layer.hebbian is None or type(layer.hebbian) is EnergySaving)
        and (layer.anti_hebbian is None or type(layer.anti_hebbian) is AntiHebbian)
        and layer.last_record.rules is None
        and not layer.options()
    )


def _view(layer: DilutedLinear) -> _Arrays | None:
    batch = layer.recorded()
    own = layer.tensor("weight"), layer.tensor("mask"), layer.plastic, layer.tensor("active_inputs")
    views: list[Any] = [_host.array(each) for each in own]
    if own[0].requires_grad or id(None) in map(id, views):
        return None
    try:
        arrays = _Arrays(*views, batch.pre.numpy(), batch.drive.numpy(), batch.post.numpy())  # type: ignore[call-arg]
    except (RuntimeError, TypeError):  # a device or a type that NumPy does not know
        return None
    return arrays if "".join([each.dtype.char for each in arrays]) in _TYPES else None


def _factor(
    layer: Any, arrays: _Arrays, reward: float, punishment: float, scale: float
) -> np.ndarray | None:
    """Return the postsynaptic factor of the two rules together, or None if neither applies."""
    hebbian, anti_hebbian, factor = layer.hebbian, layer.anti_hebbian, None
    fires = arrays.post.ravel() > layer.firing_level
    if reward and hebbian is not None:
        spin = _SPINS[arrays.post.dtype.char].take(fires)
        shortfall = float(hebbian.margin) - arrays.drive.ravel() * spin
        shortfall = np.maximum(shortfall, 0) if hebbian.rectify else shortfall
        factor = shortfall * spin * float(reward * (scale * hebbian.rate))
    if punishment and anti_hebbian is not None:
        target = float(anti_hebbian.target(layer.winner_share))
        term = (target - fires.astype(arrays.post.dtype)) * float(
            punishment * (scale * anti_hebbian.rate)
        )
        factor = term if factor is None else factor + term
    return None if factor is None else factor / arrays.active_inputs
