"""The baseline for the compiled trial-and-error loop: the same algorithm on bare torch tensors."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import torch_hebb as th


class BareTrials:
    """Takes over a new run of a fully connected two-layer net with threshold dynamics at θ = 0.

    It has no modules, masks or checks. A weight matrix has one row for each presynaptic neuron, so
    a step reads and writes only the rows of those that fire. While the input stays the same, the
    hidden layer learns on its potentials alone, as ``docs/architecture.md`` derives.
    """

    def __init__(self, run: th.TrialAndError) -> None:
        self.layers: list[Any] = list(run.network.children())
        self.weights = [layer.weight.detach().T.contiguous() for layer in self.layers]
        self.inputs, self.targets = [row.nonzero()[:, 0] for row in run.inputs], run.targets > 0
        self.steps, self.found, self.finished = 0, 0, False
        self._rates = [self._rates_of(layer) for layer in self.layers]
        self._generator = torch.Generator().manual_seed(run.seed)
        self._presentations = self._rounds()

    @torch.inference_mode()
    def advance(self, steps: int) -> None:
        """Take ``steps`` more steps, or fewer if the run ends."""
        for _ in zip(range(steps), self._presentations, strict=False):
            self.steps += 1

    def _rounds(self) -> Iterator[None]:
        order = list(range(len(self.inputs)))
        while not self.finished:
            before = self.steps
            for pair in order:
                yield from self._present(self.inputs[pair], self.targets[pair])
            self.finished = self.steps - before == len(order)
            order = torch.randperm(len(order), generator=self._generator).tolist()

    def _present(self, active: Tensor, target: Tensor) -> Iterator[None]:
        """Present one input until the answer is right, and yield after each step."""
        first, second = self.weights
        noise, count = self.layers[0].noise, len(active)
        start = first.index_select(0, active).sum(0)
        potential, squares, draws = start.clone(), torch.zeros_like(start), torch.empty_like(start)
        right = False
        while not right:
            hidden = potential > 0
            firing = hidden.nonzero()[:, 0]
            rows = second.index_select(0, firing)
            output = rows.sum(0)
            answer = output > 0
            right = torch.equal(answer, target)
            if (change := self._change(1, output, answer, right)) is not None:
                factors = torch.empty_like(rows).normal_(1, noise, generator=self._generator)
                second.index_copy_(0, firing, rows.addcmul_(factors, change))
            if (change := self._change(0, potential, hidden, right)) is not None:
                draws.normal_(count, noise * count**0.5, generator=self._generator)
                potential.addcmul_(change, draws)
                squares.addcmul_(change, change)
            if right:
                scatter = start.new_empty(count, len(start))
                scatter.normal_(0, noise, generator=self._generator).mul_(squares.sqrt_())
                shared = (potential - start) / count - scatter.mean(0)
                first.index_add_(0, active, scatter.add_(shared))
                self.found += 1
            yield

    def _change(self, depth: int, potential: Tensor, state: Tensor, right: bool) -> Tensor | None:
        """Return the mean change of each neuron's active synapses, or None if there is none."""
        reward_rate, margin, punishment_rate, activity = self._rates[depth]
        if not right:
            fires = state.to(potential.dtype)
            return torch.rsub(fires, activity * punishment_rate, alpha=punishment_rate)
        if reward_rate:
            return torch.where(state, margin, -margin).sub(potential).mul_(reward_rate)
        return None

    @staticmethod
    def _rates_of(layer: Any) -> tuple[float, float, float, float]:
        reward = layer.hebbian
        punishment = layer.anti_hebbian
        inputs = float(layer.active_inputs[0])
        rate, margin = (reward.rate, reward.margin) if reward else (0.0, 0.0)
        return rate / inputs, margin, punishment.rate / inputs, punishment.activity
