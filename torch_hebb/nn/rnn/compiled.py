"""A recurrent layer's trials as a program of the compiled loop."""

import functools
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_hebb import _large
from torch_hebb.loop.instructions import Conduct, Find, Move
from torch_hebb.loop.matrices import BySource
from torch_hebb.loop.program import Program, Writes
from torch_hebb.neurons.leaky import Leaky
from torch_hebb.neurons.model import NeuronModel, State, Value
from torch_hebb.nn.rnn.dynamics import Cells, Drive, Trajectory
from torch_hebb.synapses.base import Synapses
from torch_hebb.synapses.dense import DenseSynapses


class _Neurons:
    """The code of some neurons, which a call puts between its own instructions.

    Attributes:
        leak: A buffer for the one field of a model that has a symbol in its place.
        current: The buffer of their input.
        state: Those of their variables, and last that of their output.
    """

    def __init__(self, size: int, dtype: torch.dtype) -> None:
        self.code = Program(dtype)
        self._dense: tuple[Program, BySource] | None = None
        self.leak = self.code.buffer(size)
        self.current = self.code.buffer(size)
        self.state = list[Tensor]()

    def conduction(self, synapses: Synapses) -> Program:
        """Return the instructions that add what the neurons last put out. Dense ones are kept."""
        if self._dense is not None and isinstance(synapses, DenseSynapses):
            program, weights = self._dense
            weights.fill(weights.matrix.weights, synapses.conducting())
            return program
        program = Program(self.code.dtype)
        events, weights = program.events(len(self.current)), BySource(program, synapses)
        program.add(Find(self.state[-1], events))
        program.add(Conduct(self.current, None, events, 0, weights.matrix, 1.0))
        self._dense = (program, weights) if isinstance(synapses, DenseSynapses) else None
        return program

    def symbol(self, buffer: Tensor) -> Tensor:
        return self.code.symbol(buffer, (1, len(buffer)))

    def stepping(self, model: NeuronModel, dt: float) -> "_Neurons":
        self.state = [self.code.buffer(len(self.current)) for _ in range(len(model.rest()) + 1)]

        def step() -> Writes:
            variables = tuple(map(self.symbol, self.state[:-1]))
            output, moved = model.step(variables, self.symbol(self.current), dt)
            if any(each.dtype != self.code.dtype for each in (*moved, output)):
                raise TypeError("it changes the type of its state")
            return list(zip(self.state, (*moved, output), strict=True))

        self.code.assign(model, step)
        return self


@dataclass(frozen=True)
class _Backward(NeuronModel):
    """Takes credit back in time through a leak, and puts out each step's share in it."""

    leak: Tensor

    def rest(self) -> dict[str, Value]:
        return {"pending": 0.0}

    def step(self, state: State, current: Tensor, dt: float) -> tuple[Tensor, State]:
        share = self.leak * (pending := state[0] + current)
        return share, (pending - share,)


@functools.lru_cache(32)
def _leaky(activation: Any, size: int, dtype: torch.dtype, _thread: int) -> _Neurons:
    """Tracing takes as long as a short trial, and this code cannot change. None goes backward."""
    neurons = _Neurons(size, dtype)
    leak = neurons.symbol(neurons.leak)
    return neurons.stepping(Leaky(1 / leak, activation()) if activation else _Backward(leak), 1.0)


def integrate(
    synapses: Synapses, activation: nn.Module, cells: Cells, current: Tensor, start: Tensor
) -> Trajectory:
    """Return what the neurons do, or raise ``Uncompilable``."""
    size, dtype = current.shape[2], current.dtype
    kind: Any = type(activation)
    if cells.leak is not None and kind in (nn.Tanh, nn.ReLU):
        neurons = _leaky(kind, size, dtype, threading.get_ident())
        neurons.leak.numpy()[:] = cells.leak.numpy(force=True)
    else:
        neurons = _Neurons(size, dtype).stepping(cells.model, cells.dt)
    program, kept = Program(dtype), [neurons.state[0], neurons.state[-1]]
    program.add(Move(neurons.current, current.contiguous(), size, 0, size))
    program.include(neurons.conduction(synapses))
    program.include(neurons.code)
    rows = [_large.empty_like(current) for _ in range(2 if cells.leak is not None else 3)]
    for target, source in zip(rows, [*kept, neurons.current], strict=False):
        program.add(Move(target, source, size, size, 0))

    end, steps = start.detach().clone(), current.shape[1]
    state, arrays = [each.numpy() for each in neurons.state], [each.numpy() for each in rows]
    for trial, (length, values) in enumerate(
        zip(_lengths(cells.running, current), end.numpy(), strict=True)
    ):
        for buffer, first in zip(state, values, strict=True):
            buffer[:] = first
        program.run(trial * steps, trial * steps + length)
        values[:] = state
        for array in arrays if length < steps else ():  # after its last step, a trial holds still
            array[trial, length:] = array[trial, length - 1]
    return Trajectory(rows[0], rows[1], end, Drive(rows[2]) if rows[2:] else None)


def filter_back(credit: Tensor, rate: Tensor, running: Tensor | None) -> Tensor:
    """Return leak · Σ_{s ≥ t} (1 − leak)^(s − t) credit(s) for each step t, and zero in padding."""
    (trials, steps, size), credit = credit.shape, credit.contiguous()
    neurons = _leaky(None, size, credit.dtype, threading.get_ident())
    neurons.leak.numpy()[:] = rate.numpy(force=True)
    program, shares = Program(credit.dtype), _large.empty_like(credit)
    program.add(Move(neurons.current, credit[-1, -1], size, 0, -size))
    program.include(neurons.code)
    program.add(Move(shares[-1, -1], neurons.state[-1], size, -size, 0))
    pending, given, found = (each.numpy() for each in (neurons.state[0], credit, shares))
    for trial, length in enumerate(_lengths(running, credit)):
        np.sum(given[trial, length:], 0, out=pending)
        found[trial, length:], last = 0, (trials - trial) * steps
        program.run(last - length, last)
    return shares


def _lengths(running: Tensor | None, sequences: Tensor) -> Sequence[int]:
    return [sequences.shape[1]] * len(sequences) if running is None else running.sum(1).tolist()
