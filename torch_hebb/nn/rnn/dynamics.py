"""Leaky rate neurons that are coupled by a set of synapses.

Sequences are ``(batch, time, neurons)``. After its last step, a trial's neurons hold still.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_hebb import _large, kernels
from torch_hebb._checks import check_finite
from torch_hebb._fast_paths import hooked
from torch_hebb.synapses import bitwise
from torch_hebb.synapses.base import Synapses, full_precision
from torch_hebb.synapses.sparse import SparseSynapses
from torch_hebb.synapses.write import DivergenceError

LARGEST_RATE = 1e6
"""A rate beyond this counts as running away."""

MOST_PRODUCTS = 2**18
"""Beyond this many multiplications in a step, torch's own products are nearly as fast."""


class Leak(NamedTuple):
    """How fast each neuron follows its input, and for how long in each trial.

    Attributes:
        rate: α = dt / τ, ``(neurons,)``.
        lengths: The number of steps in each trial, or None if all last to the end.
    """

    rate: Tensor
    lengths: Tensor | None = None

    def running(self, steps: int) -> Tensor | None:
        """Return which steps are not padding, ``(batch, time)``, or None if there is none."""
        if self.lengths is None:
            return None
        return torch.arange(steps, device=self.lengths.device) < self.lengths[:, None]

    def at_each_step(self, steps: int) -> tuple[Tensor, ...]:
        """Return α for each step, which is zero in the trials that have ended."""
        running = self.running(steps)
        return (
            (self.rate,) * steps if running is None else (running[..., None] * self.rate).unbind(1)
        )


def integrate(
    synapses: Synapses, activation: nn.Module, current: Tensor, leak: Leak, start: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the potentials x and the rates φ(x) after each step of x ← x + α (W φ(x) + I − x).

    Args:
        synapses: The recurrent synapses W.
        activation: φ.
        current: I, the input from outside at each step.
        leak: α, and the lengths of the trials.
        start: The potentials before the first step, ``(batch, neurons)``.
    """
    weight = synapses.weight
    if (
        type(activation) is nn.Tanh
        and not hooked(activation)
        and len(current) * weight.numel() <= MOST_PRODUCTS
        and leak.rate.shape == start.shape[1:]
        and getattr(synapses, "mask", weight).shape == weight.shape  # the loop checks no bounds
        and _compiles(current, weight, leak.rate, start)
    ):
        return _integrate_compiled(synapses, current, leak, start)
    weights, rate_of = synapses.conducting().to(current.dtype), rate_function(activation)
    steps = _steps(synapses, weights, rate_of, current, leak, start)
    with full_precision(current.device):
        if not all(map(bitwise.is_plain, (current, weights, start))) or list(
            activation.parameters()
        ):
            potentials, rates = zip(*steps, strict=True)
            return torch.stack(potentials, 1), torch.stack(rates, 1)
        both = _large.empty_like(current), _large.empty_like(current)
        for time, (x, r) in enumerate(steps):
            both[0][:, time], both[1][:, time] = x, r
    return both


def _steps(
    synapses: Synapses,
    weights: Tensor,
    rate_of: Callable[[Tensor], Tensor],
    current: Tensor,
    leak: Leak,
    x: Tensor,
) -> Iterator[tuple[Tensor, Tensor]]:
    r = rate_of(x)
    for outside, alpha in zip(current.unbind(1), leak.at_each_step(current.shape[1]), strict=True):
        x = torch.lerp(x, synapses.weigh(weights, r) + outside, alpha)
        yield x, (r := rate_of(x))


def filter_back(credit: Tensor, leak: Leak) -> Tensor:
    """Return α Σ_{s ≥ t} (1 − α)^(s − t) credit(s): each step's share in the credit of later ones.

    A potential at step s keeps the share α (1 − α)^(s − t) of its input at step t.
    """
    if _compiles(credit, leak.rate):
        from torch_hebb.nn.rnn import kernels as leaky

        arriving, rate = _arrays(credit, leak.rate)
        shares = _large.empty_like(credit)
        leaky.filter_back(arriving, rate, _lengths(leak, credit), shares.numpy())
        return shares
    pending, backwards = torch.zeros_like(credit[:, 0]), []
    for heard, alpha in zip(
        credit.unbind(1)[::-1], leak.at_each_step(credit.shape[1])[::-1], strict=True
    ):
        backwards.append(alpha * pending.add_(heard))
        pending.sub_(backwards[-1])
    return torch.stack(backwards[::-1], 1)


def draw_noise(
    leak: Leak,
    shape: tuple[int, ...],
    generator: torch.Generator,
    *,
    noise: float,
    kick_chance: float,
    kick_size: float,
) -> Tensor:
    """Return a layer's private noise and kicks as an input current, of which a step passes on α."""
    alpha = leak.rate
    jumps = alpha.new_zeros(shape)
    if noise:
        jumps.normal_(generator=generator).mul_(noise * (alpha * (2 - alpha)).sqrt())
    if kick_chance:
        # A uniform draw that falls below the chance is still uniform, and gives the size too.
        draws = alpha.new_empty(shape).uniform_(0, 1 / kick_chance, generator=generator)
        jumps.add_((2 * draws - 1).where(draws < 1, 0), alpha=kick_size)
    return jumps.div_(alpha)


def check_bounded(
    potentials: Tensor, rates: Tensor, activation: nn.Module, largest: float, x: Tensor
) -> None:
    """Refuse rates that have run away, or the input ``x`` if that is the cause."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or rates.is_meta or not len(rates):
        return
    # Once a potential is NaN or infinite it stays so, which the last step shows.
    size, largest = (potentials[:, -1].sum() + x.sum()) * 0, min(LARGEST_RATE, largest)
    if (size if type(activation) is nn.Tanh else size + rates.abs().max()).item() < largest:
        return
    check_finite("the input", x)
    wild = ~((rates.abs() < largest) & potentials.isfinite())
    if not wild.any():  # only the sum overflowed
        return
    step = int(wild.any(2).any(0).nonzero()[0])
    raise DivergenceError(
        f"the rates of this DilutedRNN ran away at step {step + 1} of {rates.shape[1]}. Lower "
        "the gain or the spectral radius, scale the input down, set bounds, or use a bounded "
        "activation such as nn.Tanh(). The weights and the state are unchanged."
    )


def rate_function(activation: nn.Module) -> Callable[[Tensor], Tensor]:
    """Return the activation as a function that leaves the potentials as they are."""
    if getattr(activation, "inplace", False):
        return lambda potentials: activation(potentials.clone())
    return activation


def _compiles(*tensors: Tensor) -> bool:
    return (
        tensors[0].dtype in (torch.float32, torch.float64)
        and all(each.dtype is tensors[0].dtype and bitwise.is_plain(each) for each in tensors)
        and kernels.enabled()
    )


def _integrate_compiled(
    synapses: Any, current: Tensor, leak: Leak, start: Tensor
) -> tuple[Tensor, Tensor]:
    from torch_hebb.nn.rnn import kernels as leaky

    if isinstance(synapses, SparseSynapses):
        matrix, rows = None, _arrays(synapses.weight, synapses.row_pointers, synapses.columns)
    else:
        matrix, rows = _arrays(synapses.weight, synapses.mask), None
    currents, rate, first = _arrays(current, leak.rate, start)
    potentials, rates = np.empty_like(currents), np.empty_like(currents)
    lengths = _lengths(leak, current)
    leaky.integrate(matrix, rows, currents, rate, lengths, first, potentials, rates)
    return torch.from_numpy(potentials), torch.from_numpy(rates)


def _lengths(leak: Leak, sequences: Tensor) -> np.ndarray:
    whole = leak.lengths is None
    return np.full(len(sequences), sequences.shape[1]) if whole else np.asarray(leak.lengths)


def _arrays(*tensors: Tensor) -> Any:
    return tuple([np.ascontiguousarray(tensor.numpy(force=True)) for tensor in tensors])
