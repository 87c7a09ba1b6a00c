"""How a neuron's later output and state depend on its earlier input, within that one neuron.

Online, a synapse keeps the trace e = ∂(state of its neuron) / ∂w and changes by Σ_t m(t) · e(t).
Within one call the same sum is taken in another order, as Σ_t share(t) · x(t), where a step's share
is what its input current adds to the credit of all later steps. That needs no trace.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_hebb.loop import compiles
from torch_hebb.nn.rnn.dynamics import Cells, Drive


class Shares(NamedTuple):
    """The credit of one call, taken back to its causes.

    Attributes:
        steps: That of each step's input current, ``(batch, time, neurons)``.
        start: That of the variables before the first step, ``(batch, variables, neurons)``.
    """

    steps: Tensor
    start: Tensor


class StepSlopes(NamedTuple):
    """The derivatives of a model's own ``step``, with what other neurons sent held fixed.

    This is the eligibility of e-prop, in Bellec et al., *A solution to the learning dilemma for
    recurrent networks of spiking neurons* (2020).

    Attributes:
        cells: The neurons.
        start: Their state before the first step.
        drive: All that reached them at each step.
    """

    cells: Cells
    start: Tensor
    drive: Drive

    def shares(self, credit: Tensor | None, final: Tensor | None = None) -> Shares:
        """Take back the credit of each step's output, and that of the variables at the end."""
        with torch.inference_mode(False), torch.enable_grad():
            current, start = (k.clone().requires_grad_() for k in (self.drive.current, self.start))
            found = self.cells.run(start, Drive(current, self.drive.total))
            if not found.outputs.requires_grad:
                raise TypeError(
                    f"the output of {type(self.cells.model).__name__}.step has no slope, so no "
                    "synapse can learn through it; make a spike with th.neurons.spike"
                )
            pairs = (found.outputs, credit), (found.end[:, :-1], final)
            worth = [(values * each.clone()).sum() for values, each in pairs if each is not None]
            steps, first = torch.autograd.grad(worth, (current, start), materialize_grads=True)
        return Shares(steps, first[:, :-1])


class Leak(NamedTuple):
    """The same in closed form for the layer's own leaky neurons, from the credit of the potentials.

    A potential at step s keeps the share α (1 − α)^(s − t) of its input at step t.

    Attributes:
        rate: α = dt / τ, ``(neurons,)``.
        steps: The number of steps.
        running: Which of them are not padding, or None.
    """

    rate: Tensor
    steps: int
    running: Tensor | None = None

    def shares(self, credit: Tensor | None, final: Tensor | None = None) -> Shares:
        """Take back the credit of each step's potential, and more for the last one."""
        if final is not None:
            last = torch.nn.functional.pad(final, (0, 0, self.steps - 1, 0))
            credit = last if credit is None else credit + last
        assert credit is not None
        if compiles(credit, self.rate):
            from torch_hebb.nn.rnn import compiled

            steps = compiled.filter_back(credit, self.rate, self.running)
        else:
            pending, backwards = torch.zeros_like(credit[:, 0]), []
            for time in reversed(range(self.steps)):
                going = 1 if self.running is None else self.running[:, time, None]
                backwards.append(going * self.rate * pending.add_(credit[:, time]))
                pending.sub_(backwards[-1])
            steps = torch.stack(backwards[::-1], 1)
        return Shares(steps, (credit - steps).sum(1, keepdim=True))
