"""Dale's law and bounds: the checks of their arguments, and initial weights that obey them."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_hebb._checks import check_number
from torch_hebb.functional import compressed
from torch_hebb.synapses.base import Synapses

Bound = float | Tensor | None
Bounds = tuple[Bound, Bound] | None
Excitatory = float | Tensor | Sequence[bool] | None


def check_excitatory(excitatory: Excitatory, inputs: int) -> Tensor | None:
    """Return one bool for each of ``inputs`` presynaptic neurons, or None for free signs.

    A share is spread evenly and involves no chance, so all layers with the same inputs agree
    on which of them are inhibitory.
    """
    if excitatory is None:
        return None
    if isinstance(excitatory, numbers.Real):
        count = round(check_number("excitatory", float(excitatory), 0, 1) * inputs)
        return torch.arange(inputs, device="cpu") * count % inputs < count
    expected = (
        f"excitatory must be a share in [0, 1], or one bool for each of the {inputs} presynaptic "
        "neurons or channels"
    )
    try:
        flags = torch.as_tensor(excitatory, device="cpu").detach()
    except (RuntimeError, TypeError, ValueError):
        raise TypeError(f"{expected}, got {excitatory!r}") from None
    if flags.ndim == 0:
        return check_excitatory(flags.item(), inputs)
    if flags.shape != (inputs,):
        raise ValueError(f"{expected}, got shape {tuple(flags.shape)}")
    if not ((flags == 0) | (flags == 1)).all():
        raise ValueError(f"{expected}, got other values; for signs of ±1, pass signs > 0")
    return flags != 0


def check_bounds(bounds: Bounds, shape: tuple[int, ...]) -> tuple[float | Tensor, float | Tensor]:
    """Return each bound as a number, infinite for None, or a dense or CSR tensor of ``shape``."""
    if bounds is None:
        return -math.inf, math.inf
    expected = f"bounds must be (lowest, highest) with lowest < highest, got {bounds!r}"
    if not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        raise ValueError(expected)
    lowest, highest = _bound(bounds[0], -math.inf, shape), _bound(bounds[1], math.inf, shape)
    if isinstance(lowest, float) and isinstance(highest, float) and not lowest < highest:
        raise ValueError(expected)
    return lowest, highest


def _bound(given: Any, default: float, shape: tuple[int, ...]) -> float | Tensor:
    if given is None:
        return default
    try:
        matrix = compressed.as_matrix(given)
    except TypeError:
        raise TypeError(f"bounds must hold numbers, tensors or None, got {given!r}") from None
    if matrix.is_complex():
        raise TypeError(f"bounds must hold real numbers, got {matrix.dtype}")
    if matrix.layout == torch.strided and matrix.numel() == 1:
        return float(matrix)
    try:
        return matrix if matrix.shape == shape else matrix.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"a tensor in bounds must broadcast to the weight's shape {shape}, outputs first, got "
            f"{tuple(matrix.shape)}"
        ) from None


def check_room(synapses: Synapses) -> None:
    """Refuse signs and bounds that leave a synapse no finite weight."""
    if synapses.signs is synapses.lower_bound is synapses.upper_bound is None:
        return
    lowest, highest = (torch.as_tensor(limit) for limit in synapses.limits())
    room = (lowest <= highest) & (lowest < math.inf) & (highest > -math.inf)
    if count := int(synapses.existing(~room.expand(synapses.weight.shape)).sum()):
        signs = "" if synapses.signs is None else ", and must admit the sign of its neuron"
        raise ValueError(
            f"bounds leave no weight for {count} synapses of {synapses.label}: each pair must have "
            f"lowest <= highest and no NaN{signs}"
        )


def conform(synapses: Synapses) -> Tensor:
    """Give freshly drawn weights their signs, bounds and mask in place, and return them."""
    weights = synapses.weight
    if synapses.signs is not None:
        weights.copy_(balanced(synapses))
    return synapses.confine(weights).copy_(synapses.conducting())


def balanced(synapses: Synapses) -> Tensor:
    """Return the weights with their neurons' signs, and with excitation and inhibition in balance.

    Each neuron's weights keep their Euclidean length, and sum to zero if they have both signs.
    Zero sums also keep the eigenvalues of a recurrent matrix within their circle: Rajan and Abbott,
    *Eigenvalue spectra of random matrices for neural networks* (2006).
    """
    assert synapses.signs is not None
    sizes = (
        synapses.conducting().to(torch.promote_types(synapses.weight.dtype, torch.float32)).abs()
    )
    excitatory = synapses.broadcast_inputs(synapses.signs)

    def with_unit_sums(kind: Tensor) -> Tensor:
        own = sizes * kind
        return own.div_(synapses.broadcast(synapses.neuron_sums(own))).nan_to_num_(0)

    weights = with_unit_sums(excitatory).sub_(with_unit_sums(~excitatory))
    stretch = synapses.neuron_sums(sizes.square_()) / synapses.neuron_sums(weights.square())
    return weights.mul_(synapses.broadcast(stretch.sqrt_().nan_to_num_(0)))
