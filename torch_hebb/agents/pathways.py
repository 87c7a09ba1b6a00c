"""Networks with their eligibility traces, on the common update path.

These are the reference for the compiled loops. They take and return NumPy arrays, one step at a
time, which is what environments and policies work with.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torch_hebb.agents.images import Image
from torch_hebb.learning.credit import CreditScheme
from torch_hebb.learning.eligibility import EligibilityTraces
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.nn.rnn.continuity import Continuity
from torch_hebb.nn.rnn.layer import DilutedRNN
from torch_hebb.rules.base import Activity, Factors, Rule


@dataclass(frozen=True)
class Coincidence(Rule):
    """Δw_ij = η x_i x_j. Unlike the three-factor rules, it leaves the thresholds alone."""

    rate: float = 1.0

    def factors(self, activity: Activity) -> Factors:
        return Factors(post=activity.post, pre=activity.pre)


class SparsePathway(nn.Module):
    """One learning layer that reads a binary code, which is given by its active neurons.

    Args:
        expansion: The fixed layer that makes the code, or None if the code is one-hot.
        readout: The learning layer.
        decay: The share of a trace that outlasts a step.
    """

    def __init__(
        self, expansion: DilutedLinear | None, readout: DilutedLinear, decay: float
    ) -> None:
        super().__init__()
        self.expansion, self.readout = expansion, readout
        self.traces = EligibilityTraces(readout, decay, signed=True)

    def expand(self, x: np.ndarray) -> np.ndarray:
        """Return the neurons of the expansion that an input activates."""
        assert self.expansion is not None
        return self.expansion(_row(x, self.expansion.weight))[0].nonzero()[:, 0].cpu().numpy()

    def read(self, active: np.ndarray) -> np.ndarray:
        """Return the outputs for a code."""
        return _array(self.readout(self._code(active)))

    def eligibility(self, active: np.ndarray, output: int) -> float:
        """Return by how much a signal of 1 would move an output, once the traces have faded."""
        trace = self.traces.get_buffer("hebbian_0")[output]
        return self.traces.decay * trace[torch.from_numpy(active)].sum().item()

    def record(self, active: np.ndarray, output: int, credit: float) -> None:
        """Fade the traces, and make the synapses from a code to one output eligible."""
        post = self.readout.weight.new_zeros(1, self.readout.out_features)
        post[0, output] = credit
        seen = self.readout.last_record  # which a monitor is to find there, and not the credit
        self.readout.impose(self._code(active), post)
        self.traces.record()
        self.readout.last_record = seen

    def modulate(self, signal: float) -> None:
        self.traces.modulate(signal)

    def clear(self) -> None:
        self.traces.reset()

    def _code(self, active: np.ndarray) -> Tensor:
        code = self.readout.weight.new_zeros(1, self.readout.in_features)
        code[0, torch.from_numpy(active)] = 1
        return code


class DeepPathway(nn.Module):
    """A network in which every layer learns, from the credit that is given to its outputs.

    Args:
        network: A network inside :class:`~torch_hebb.Feedback` or its like.
        decay: The share of a trace that outlasts a step.
        image: The layout of the input if the network takes it as an image, and not flat.
    """

    def __init__(self, network: CreditScheme, decay: float, image: Image | None = None) -> None:
        super().__init__()
        self.network, self.image = network, image
        self.traces = EligibilityTraces(network, decay, signed=True)
        self._memory: list[Tensor | None] = []

    def respond(self, x: np.ndarray) -> np.ndarray:
        """Return the outputs for an input, and remember the activity."""
        if self.image is not None:
            x = self.image.channels_first(x).reshape(self.image.shape)
        return _array(self.network(_row(x, self._weight)))

    def record(self, credit: np.ndarray) -> None:
        """Fade the traces, and add the remembered activity under this credit of the outputs."""
        self.network.set_credit(_row(credit, self._weight))
        self.traces.record()

    def modulate(self, signal: float, scale: float) -> None:
        self.traces.modulate(signal, scale=scale)

    def clear(self) -> None:
        """Clear the traces, and bring recurrent layers to rest."""
        self.traces.reset()
        for layer in self.recurrent_layers():
            layer.reset_state()

    def consult(self, x: np.ndarray) -> np.ndarray:
        """Return the outputs in evaluation mode, from a recurrent state apart from learning's."""
        with torch.no_grad(), self._aside():
            return self.respond(x)

    def forget(self) -> None:
        """Bring the recurrent state of :meth:`consult` to rest."""
        self._memory = []

    def recurrent_layers(self) -> list[DilutedRNN]:
        return [module for module in self.network.modules() if isinstance(module, DilutedRNN)]

    @contextmanager
    def _aside(self) -> Iterator[None]:
        layers = self.recurrent_layers()
        learning = [layer.continuity for layer in layers]
        training = [module for module in self.network.modules() if module.training]
        try:
            for module in training:
                module.training = False
            for layer, state in zip(layers, self._memory or [None] * len(layers), strict=True):
                layer.continuity = Continuity()
                layer.state = state
            yield
            self._memory = [layer.state for layer in layers]
        finally:
            for module in training:
                module.training = True
            for layer, continuity in zip(layers, learning, strict=True):
                layer.continuity = continuity

    @property
    def _weight(self) -> Tensor:
        return next(self.network.parameters())


def _row(values: np.ndarray, like: Tensor) -> Tensor:
    return torch.from_numpy(values[None]).to(like.dtype).to(like.device)


def _array(row: Tensor) -> np.ndarray:
    return row[0].detach().cpu().double().numpy()
