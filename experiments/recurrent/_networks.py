"""The network of the experiments, and the same one as autograd would train it."""

from typing import Any, cast

import torch
from torch import Tensor, nn

import torch_hebb as th
from torch_hebb.data.tasks import Task, Trials


def build(task: Task, neurons: int = 100, **options: Any) -> nn.Sequential:
    """Return a recurrent layer with half of its synapses, and a read-out that chooses once."""
    return nn.Sequential(
        th.DilutedRNN(task.input_size, neurons, dilution=0.5, **options),
        th.LastStep(),
        th.DilutedLinear(neurons, task.choices, activation=th.Choice()),
    )


def reward_step(model: nn.Module, trials: Trials) -> Tensor:
    """Choose, learn from one bit of reward a trial, and return which choices were right."""
    right = model(trials.inputs, lengths=trials.lengths).argmax(1) == trials.labels
    th.reinforce(model, right)
    return right


class Backprop(nn.Module):
    """A copy of a network from :func:`build` that learns from labels by backprop through time.

    It keeps the network's wiring, and Dale's law among its recurrent synapses. It is written to be
    fast: the input is projected once, and a step is three operations.
    """

    def __init__(self, network: nn.Sequential) -> None:
        super().__init__()
        rnn, output = cast(th.DilutedRNN, network[0]), cast(th.DilutedLinear, network[-1])
        self.input, self.recurrent, self.output = (
            nn.Parameter(layer.weight_matrix().clone()) for layer in (*rnn.projections, output)
        )
        self.bias, self.output_bias = nn.Parameter(rnn.bias), nn.Parameter(-output.threshold)
        self.activation, self.leak = rnn.activation, rnn.dt / rnn.tau
        self.masks = [layer.mask.float() for layer in (*rnn.projections, output)]
        self.excitatory = rnn.recurrent.excitatory

    def forward(self, inputs: Tensor, lengths: Tensor) -> Tensor:
        inward, recurrent, output = map(
            torch.mul, (self.input, self.recurrent, self.output), self.masks
        )
        currents, ends = nn.functional.linear(inputs, inward, self.bias), set(lengths.tolist())
        x = r = last = torch.zeros_like(currents[:, 0])
        for step, current in enumerate(currents.unbind(1), 1):
            x = torch.lerp(x, torch.addmm(current, r, recurrent.T), self.leak)
            r = self.activation.forward(x)
            if step in ends:
                last = r.where((lengths == step)[:, None], last)
        return nn.functional.linear(last, output, self.output_bias)

    def learn(self, trials: Trials, optimizer: torch.optim.Optimizer, clip: float = 0) -> None:
        optimizer.zero_grad()
        nn.functional.cross_entropy(self(trials.inputs, trials.lengths), trials.labels).backward()
        if clip:
            nn.utils.clip_grad_norm_(self.parameters(), clip)
        optimizer.step()
        if self.excitatory is not None:
            with torch.no_grad():
                self.recurrent.masked_fill_((self.recurrent > 0) != self.excitatory, 0)
