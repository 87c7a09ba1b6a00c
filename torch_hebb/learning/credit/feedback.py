"""Credit assignment through feedback synapses of their own."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torch_hebb.learning.credit.layers import learns_from_credit
from torch_hebb.learning.credit.passage import Passage
from torch_hebb.learning.credit.wrapper import Network, Wrapper
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.rules.base import Rule

PROBES, MOST_PROBES, BLOCK = 16, 8192, 512
"""The patterns of spontaneous activity for each input of a neuron, in all, and in one batch."""


class Feedback(Wrapper):
    """Lets every layer of a ``Sequential`` learn from one reward, through feedback synapses.

    The network ends in a :class:`Choice`, which samples a guess a from p = softmax(h − θ). The
    global signal is the prediction error δ = r − p_a. The guess sends feedback down a separate set
    of synapses B, and a neuron passes on what it hears as far as it was responsive:

        g_output = (onehot(a) − p) / (1 − p_a),    g_below = (g B) · slope,    Δw_ij ∝ δ g_i x_j

    This follows Roelfsema and van Ooyen, *Attention-gated reinforcement learning of internal
    representations for classification* (2005). B has the wiring of the forward weights W and a
    random start of its own. It gets the same local change and decay, so that the two align with no
    weight transport (Kolen and Pollack, 1994). Nothing reads W backwards or calls autograd.

    The wrapper is a ``Sequential`` of the same modules under the same names. It gives its rule to
    each layer that was left with the default rules. A layer with ``plastic=False``, no rule or a
    rule of another kind keeps its way, and still passes feedback on. Its B could not align by
    learning, so it starts from the Hebbian correlation of random activity on its two sides.

    Args:
        network: A ``Sequential``, or named modules to run one after another. From the lowest
            layer that learns upward, a module of an unknown kind is refused;
            :func:`register_feedback` adds one.
        rule: By default ``NormalizedThreeFactor()``. Its ``rate`` is the learning rate.
        fixed: Keep B at its random start, as in feedback alignment (Lillicrap et al., 2016).

    Example:
        >>> import torch, torch_hebb as th
        >>> from torch import nn
        >>> model = Feedback(nn.Sequential(
        ...     th.DilutedLinear(2, 32, activation=nn.ReLU(), seed=0),
        ...     th.DilutedLinear(32, 2, activation=th.Choice(), seed=1),
        ... ))
        >>> x, xor = torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]]), torch.tensor([0, 1, 1, 0])
        >>> for _ in range(300):
        ...     th.reinforce(model, model(x).argmax(1) == xor)
        >>> model.eval()(x).argmax(1)
        tensor([0, 1, 1, 0])
    """

    def __init__(self, network: Network, *, rule: Rule | None = None, fixed: bool = False) -> None:
        self.fixed = bool(fixed)
        super().__init__(network, rule)

    def prepare(self) -> list[Passage]:
        route, needed = super().prepare(), False
        for passage in route:
            for layer in passage.returning() if needed else ():
                if layer.feedback is None or layer.fixed_feedback != self.fixed:
                    self._connect(layer)
            needed = needed or passage.learns()
        return route

    def _connect(self, layer: PlasticLayer) -> None:
        layer.fixed_feedback = self.fixed
        if layer.feedback is None:
            layer.reset_feedback()
            if not (self.fixed or learns_from_credit(layer)):
                layer.set_feedback(_mirrored(layer))

    def _modulators(
        self, passages: Sequence[Passage], credit: Tensor
    ) -> Iterator[tuple[Passage, Tensor]]:
        for passage in reversed(passages):
            modulator = passage.receive(credit)
            yield passage, modulator
            if passage is not passages[0]:
                credit = passage.send_back(modulator)

    def extra_repr(self) -> str:
        return "fixed=True" if self.fixed else ""


@torch.no_grad()
def _mirrored(layer: PlasticLayer) -> Tensor:
    """Return the mean of h_i x_j under white noise x, which approaches the forward weights.

    This is the weight mirror of Akrout et al., *Deep learning without weight transport* (2019).
    """
    synapses, weight = layer.synapses, layer.weight
    inputs = layer.groups * torch.Size(layer.shape[1:]).numel()
    blocks = min(-(-PROBES * inputs // BLOCK), MOST_PROBES // BLOCK)
    generator = torch.Generator().manual_seed(layer.next_seed())
    total = torch.zeros_like(weight, dtype=torch.promote_types(weight.dtype, torch.float32))
    for _ in range(blocks):
        noise = torch.randn(BLOCK, inputs, generator=generator, device="cpu").to(weight)
        total += synapses.outer(synapses.conduct(noise).to(total), noise.to(total))
    return synapses.with_weight(total.div_(blocks * BLOCK).to(weight.dtype)).conducting()
