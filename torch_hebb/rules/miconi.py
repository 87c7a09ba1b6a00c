"""Miconi's rule, by which a recurrent network learns from its own fluctuations."""

from dataclasses import dataclass
from typing import ClassVar

import torch

from torch_hebb._checks import check_number
from torch_hebb.rules.base import Activity, Factors, Rule


@dataclass(frozen=True)
class Miconi(Rule):
    """Correlate a late reward with the large, sudden fluctuations of each neuron during a trial.

        e_ij = Σ_t (r_j(t − 1) (x_i(t) − x̄_i))³,    Δw_ij = η (R − R̄) e_ij, clipped to ±limit

    Miconi, *Biologically plausible learning in recurrent neural networks reproduces neural dynamics
    observed during cognitive tasks* (2017). The potential x is compared with its own fast running
    mean x̄. The cube lets the rare kicks that a :class:`DilutedRNN` gets with ``kick_rate`` outweigh
    the slow changes that follow them, so a synapse needs no feedback and need not know which part
    of its neuron's input was a kick.

    Pass R − R̄ to :func:`modulate`. Under :class:`Perturbation` it is the prediction error of the
    network's choice. The rule needs each trial whole, in one forward pass.

    Args:
        rate: The learning rate η. It is not divided by the number of inputs.
        limit: The largest change of a weight in one update.
        memory: The share of x̄ that outlasts a step.

    Example:
        >>> import torch, torch_hebb as th
        >>> layer = th.DilutedLinear(1, 1, hebbian=Miconi(rate=1, limit=None), time_dim=1)
        >>> _ = layer.weight.fill_(1)
        >>> _ = layer(torch.tensor([[[1.5], [2.0]]]))  # the potential jumps by 0.5
        >>> th.modulate(layer, -0.25)
        >>> layer.weight.item()
        0.75
    """

    rate: float = 0.1
    limit: float | None = 3e-4
    memory: float = 0.05
    scaled: ClassVar[bool] = False
    exploratory: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("memory", self.memory, 0, 1)
        if self.limit is not None:
            check_number("limit", self.limit, 0)

    def factors(self, activity: Activity) -> Factors:
        potentials = activity.potential.unflatten(0, (-1, activity.streams))
        if len(potentials) < 2:
            raise ValueError(
                "Miconi's rule compares each step with those before it, so it needs a whole trial "
                "of shape (batch, time, features) in one forward pass, got a single step"
            )
        # x − x̄ is the sum of the past changes of x, weighted by memory to the power of their age.
        fluctuation, span = potentials.diff(dim=0, prepend=potentials[:1]), 1
        while span < len(potentials) and self.memory**span > torch.finfo(potentials.dtype).eps:
            fluctuation[span:] += self.memory**span * fluctuation[:-span]
            span *= 2
        return Factors(post=fluctuation.flatten(0, 1) ** 3, pre=activity.pre**3)
