"""Neurons of any model that are coupled by a set of synapses.

Sequences are ``(batch, time, neurons)``. A state is ``(batch, variables + 1, neurons)``: the
model's variables, and last the output that the synapses transmit in the next step. After its last
step, a trial's neurons hold still.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_finite
from torch_hebb.neurons.model import NeuronModel, State
from torch_hebb.synapses.base import full_precision
from torch_hebb.synapses.write import DivergenceError

LARGEST_RATE = 1e6
"""A rate beyond this counts as running away."""


class Drive(NamedTuple):
    """What reaches the neurons.

    Attributes:
        current: Excitation minus inhibition.
        total: Excitation plus inhibition, for a model that tells the two apart; or None.
    """

    current: Tensor
    total: Tensor | None = None

    def steps(self) -> Iterator["Drive"]:
        """Take sequences apart into their steps."""
        if self.total is None:
            return map(Drive, self.current.unbind(1))
        return map(Drive, self.current.unbind(1), self.total.unbind(1))

    def detach(self) -> "Drive":
        return Drive(self.current.detach(), None if self.total is None else self.total.detach())

    def plus(self, other: "Drive") -> "Drive":
        if self.total is None or other.total is None:
            return Drive(self.current + other.current)
        return Drive(self.current + other.current, self.total + other.total)

    def received(self) -> Tensor | tuple[Tensor, Tensor]:
        """Return what a model's ``step`` takes."""
        current, total = self
        if total is None:
            return current
        return ((total + current) / 2).clamp(min=0), ((total - current) / 2).clamp(min=0)


class Trajectory(NamedTuple):
    """What some neurons did.

    Attributes:
        potentials: Their first variable after each step.
        outputs: Their output after each step.
        end: Their state after the last.
        drive: All that reached them at each step, if that was asked for.
        sent: What reached the recurrent synapses at each step, if hooks had a say in that.
    """

    potentials: Tensor
    outputs: Tensor
    end: Tensor
    drive: Drive | None = None
    sent: Tensor | None = None


class Cells(NamedTuple):
    """The neurons of one call, without their synapses.

    Attributes:
        model: Their model, with its tensors in the type of the state.
        dt: The length of a step.
        running: Which steps are not padding, ``(batch, time)``, or None if there is none.
        leak: α = dt / τ if they are a layer's own leaky neurons, which have fast paths; or None.
    """

    model: NeuronModel
    dt: float
    running: Tensor | None = None
    leak: Tensor | None = None

    def leak_rate(self, like: Tensor) -> Tensor:
        """Return α = dt / τ for each neuron of ``like``. It is 1 for a model without ``tau``."""
        if self.leak is not None:
            return self.leak
        tau = like.new_zeros(like.shape[-1]) + getattr(self.model, "tau", 0)
        return (self.dt / tau).clamp(max=1)

    def at_rest(self, zeros: Tensor) -> Tensor:
        """Return the state at rest, given ``(batch, neurons)`` zeros of its type."""
        return self.state_of(tuple(zeros + value for value in self.model.rest().values()))

    def state_of(self, variables: State) -> Tensor:
        """Return the state of neurons that start from these variables."""
        return torch.stack([*variables, self.model.first_output(variables)], 1)

    def run(
        self,
        start: Tensor,
        outside: Drive,
        transmit: Callable[[Tensor], Drive] | None = None,
        *,
        keep_drive: bool = False,
    ) -> Trajectory:
        """Return what the neurons do.

        Args:
            start: The state before the first step.
            outside: What reaches them from outside at each step.
            transmit: Returns what the recurrent synapses make of the last output.
            keep_drive: Whether to return the sum of the two as well.
        """
        state, potentials, outputs, drives = start.unbind(1), [], [], []
        going = None if self.running is None else self.running[..., None].to(start).unbind(1)
        with full_precision(start.device):
            for time, given in enumerate(outside.steps()):
                drive = given if transmit is None else transmit(state[-1]).plus(given)
                drives += [drive] if keep_drive else []
                output, variables = self.model.step(state[:-1], drive.received(), self.dt)
                moved = (*variables, output)
                if not time:
                    self._check(moved, start)
                if going is not None:
                    pairs = zip(state, moved, strict=True)
                    moved = tuple(torch.lerp(*pair, going[time]) for pair in pairs)
                state = moved
                potentials.append(state[0])
                outputs.append(state[-1])
        parts = [torch.stack(each, 1) for each in zip(*drives, strict=True) if each[0] is not None]
        first, output, end = (torch.stack(each, 1) for each in (potentials, outputs, state))
        return Trajectory(first, output, end, Drive(*parts) if parts else None)

    def _check(self, moved: State, start: Tensor) -> None:
        shape = start[:, 0].shape
        fits = [isinstance(k, Tensor) and (k.shape, k.dtype) == (shape, start.dtype) for k in moved]
        if len(moved) != start.shape[1] or not all(fits):
            raise TypeError(
                f"{type(self.model).__name__}.step must return the output and a tuple with one "
                f"tensor for each of {list(self.model.rest())}, all in the shape and the type of "
                "the current; th.neurons.spike gives a spike as a number"
            )


def draw_noise(
    cells: Cells,
    zeros: Tensor,
    generator: torch.Generator,
    *,
    noise: float,
    kick_rate: float,
    kick_size: float,
) -> Tensor:
    """Fill ``zeros`` with private noise and kicks, as a current of which a step passes on α."""
    if not hasattr(cells.model, "tau"):
        raise ValueError(
            f"noise and kicks are sized by a field tau, which {type(cells.model).__name__} lacks; "
            "add the noise to the input instead"
        )
    jumps, alpha, kick_chance = zeros, cells.leak_rate(zeros), kick_rate * cells.dt
    if noise:
        jumps.normal_(generator=generator).mul_(noise * (alpha * (2 - alpha)).sqrt())
    if kick_chance:
        # A uniform draw that falls below the chance is still uniform, and gives the size too.
        draws = torch.empty_like(jumps).uniform_(0, 1 / kick_chance, generator=generator)
        jumps.add_((2 * draws - 1).where(draws < 1, 0), alpha=kick_size)
    return jumps.div_(alpha)


def check_bounded(found: Trajectory, activation: nn.Module, x: Tensor) -> None:
    """Refuse rates that have run away, or the input ``x`` if that is the cause."""
    potentials, rates, end, *_ = found
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or rates.is_meta or not len(rates):
        return
    # Once a variable is NaN or infinite it stays so, which the last step shows.
    total, largest = end.sum() + x.sum(), min(LARGEST_RATE, torch.finfo(x.dtype).max)
    if type(activation) is not nn.Tanh:
        total = total.where(rates.abs().max() < largest, torch.inf)
    if math.isfinite(total.item()):
        return
    check_finite("the input", x)
    wild = ~((rates.abs() < largest) & potentials.isfinite())
    wild[:, -1] |= ~end.isfinite().all(1)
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
