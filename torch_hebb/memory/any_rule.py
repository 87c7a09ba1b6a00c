"""Sequential storage by any elementwise rule or chain, as a program of the compiled loop."""

import torch
from torch import Tensor

from torch_hebb.loop.instructions import Move
from torch_hebb.loop.learning import Learning
from torch_hebb.loop.matrices import BySource
from torch_hebb.loop.program import Program
from torch_hebb.nn.layer import PlasticLayer

WORK_PER_CALL = 10**9
"""In synapses times patterns. Ctrl-C is seen only between calls of the loop."""


class Storage:
    """The program for some patterns. Building it may raise ``Uncompilable``."""

    def __init__(
        self, memory: PlasticLayer, patterns: Tensor, targets: Tensor, scale: float
    ) -> None:
        self._program = program = Program(memory.weight.dtype)
        self._weights, (self._count, size) = BySource(program, memory.synapses), patterns.shape
        pre, post = program.buffer(size), program.buffer(size)
        for buffer, values in (pre, patterns), (post, targets):
            program.add(
                Move(buffer, values.to(program.dtype).contiguous(), size, 0, size, self._count)
            )
        rows = [(leaf, scale) for leaf in memory.rules.leaves if leaf.slot == "hebbian"]
        self._learning = Learning(program, memory, rows, self._weights, pre, post)
        self._has_state = any(leaf.rule.keeps_traces or leaf.transformed for leaf, _ in rows)

    def store(self, cycles: int) -> None:
        """Learn until a whole cycle changes nothing. The memory changes only if that succeeds."""
        weights = self._weights.matrix.weights
        most = 1 + WORK_PER_CALL // max(self._weights.size, 1)
        for cycle in range(cycles):
            before = None if self._has_state or cycle + 1 == cycles else weights.clone()
            end = (cycle + 1) * self._count
            for first in range(cycle * self._count, end, most):
                self._program.run(first, min(first + most, end))
            self._learning.check()
            if before is not None and torch.equal(before, weights):
                break
        self._learning.commit()
