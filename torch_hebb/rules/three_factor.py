"""The three-factor rule, whose postsynaptic factor is a modulator of each neuron's own."""

from dataclasses import dataclass
from typing import ClassVar

from torch_hebb._stored import Pickled
from torch_hebb.rules.base import Activity, Factors, Rule


@dataclass(frozen=True)
class ThreeFactor(Pickled, Rule):
    """Change a synapse by its input times the modulator that reaches its neuron.

        Δw_ij = η m_i x_j,    Δθ_i = −η m_i

    Under :class:`Feedback` or :class:`Perturbation`, m_i = δ g_i is the global prediction error,
    gated by the neuron's own activity and by the feedback from the network's answer. This is the
    form of Roelfsema and van Ooyen's attention-gated reinforcement learning. With a neuron's own
    error as the modulator it is the delta rule. A shared weight takes the sum over its positions.

    Args:
        rate: The learning rate η, times the layer's ``active_inputs``.

    Example:
        >>> import torch, torch_hebb as th
        >>> layer = th.DilutedLinear(
        ...     2, 1, activation=torch.nn.Identity(), hebbian=ThreeFactor(0.25), active_inputs=1
        ... )
        >>> _ = layer.weight.zero_()
        >>> error = torch.tensor([2.0]) - layer(torch.tensor([1.0, -3.0]))
        >>> th.modulate(layer, error)
        >>> layer.weight.tolist(), layer.threshold.tolist()
        ([[0.5, -1.5]], [-0.5])
    """

    rate: float = 0.1
    gated: ClassVar[bool] = True
    biased: ClassVar[bool] = True

    def factors(self, activity: Activity) -> Factors:
        return Factors(post=1.0, pre=activity.pre, bias=1.0)

    @property
    def passes_input(self) -> bool:
        return type(self).factors is ThreeFactor.factors and not self.keeps_traces
