"""Credit assignment by node perturbation, with no feedback pathway."""

from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor

from torch_hebb._checks import check_count, check_number
from torch_hebb.learning.credit.layers import LayerPassage
from torch_hebb.learning.credit.passage import Passage
from torch_hebb.learning.credit.wrapper import Network, Pass, Wrapper
from torch_hebb.rules.base import Rule


class Perturbation(Wrapper):
    """Lets every layer of a ``Sequential`` learn from one reward, by jitter and one global number.

    After the pass that makes the guess, the network runs again while each hidden neuron adds
    ±σ to its potential. What that jitter ξ did to the guess, times the prediction error δ, is
    broadcast as one number, and each neuron correlates it with its own jitter:

        effect = δ g_output · (h′_output − h_output),    Δw_ij ∝ effect · (ξ_i / σ) · x_j

    This is node perturbation (Werfel, Xie and Seung, 2005). Its mean is the change that
    :class:`Feedback` makes with aligned synapses, but its variance grows with the number of hidden
    neurons, so it suits narrow networks. The output layer learns as under :class:`Feedback`, and
    layers are treated in the same way.

    Args:
        network: As for :class:`Feedback`.
        rule: By default ``NormalizedThreeFactor()``. Its ``rate`` is the learning rate.
        jitter: σ, as a share of the root mean square of a layer's h − θ.
        probes: The number of jittered passes for each guess. Their changes are averaged.

    Example:
        >>> import torch, torch_hebb as th
        >>> from torch import nn
        >>> model = Perturbation(nn.Sequential(
        ...     th.DilutedLinear(2, 32, activation=nn.ReLU(), seed=0),
        ...     th.DilutedLinear(32, 2, activation=th.Choice(), seed=1),
        ... ))
        >>> x, xor = torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]]), torch.tensor([0, 1, 1, 0])
        >>> for _ in range(300):
        ...     th.reinforce(model, model(x).argmax(1) == xor)
        >>> model.eval()(x).argmax(1)
        tensor([0, 1, 1, 0])
    """

    def __init__(
        self, network: Network, *, rule: Rule | None = None, jitter: float = 0.2, probes: int = 4
    ) -> None:
        if check_number("jitter", jitter) <= 0:
            raise ValueError(f"jitter must be positive, got {jitter}")
        self.jitter, self.probes = float(jitter), check_count("probes", probes)
        self._shifts: list[Tensor] = []
        super().__init__(network, rule)

    def _remember(self, passages: Sequence[Passage], output: Any) -> Pass:
        last, shifts = super()._remember(passages, output), []
        if passages:
            place, top = _output_layer(passages)
            for _ in range(self.probes if place else 0):
                x = None
                for passage in passages[:place]:
                    x = passage.rerun(x, self.jitter)
                shifts.append(top.redrive(x) - top.drive)
        self._shifts = shifts
        return last

    def _modulators(
        self, passages: Sequence[Passage], credit: Tensor
    ) -> Iterator[tuple[Passage, Tensor]]:
        place, top = _output_layer(passages)
        for passage in reversed(passages[place + 1 :]):  # these have no synapses
            credit = passage.send_back(passage.receive(credit))
        modulator = top.receive(credit)
        yield top, modulator
        samples = top.batch.shape
        effects = [(modulator * shift).flatten(len(samples)).sum(-1) for shift in self._shifts]
        for passage in passages[:place]:
            if passage.learns() and passage.module.training:
                yield passage, passage.correlate(effects)

    def extra_repr(self) -> str:
        return f"jitter={self.jitter}, probes={self.probes}"


def _output_layer(passages: Sequence[Passage]) -> tuple[int, LayerPassage]:
    """Return the last passage that has synapses, and its place."""
    place = max(index for index, passage in enumerate(passages) if passage.layout is not None)
    if not isinstance(top := passages[place], LayerPassage):
        raise TypeError(
            f"under Perturbation, a {type(top.module).__name__} needs a read-out layer after it"
        )
    return place, top
