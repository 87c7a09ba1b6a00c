"""The gains and biases of torch's normalization modules, which learn by the scheme's rule."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.moments import measure
from torch_hebb.plasticity.rules import Rules
from torch_hebb.plasticity.signals import Modulator
from torch_hebb.plasticity.update import Update
from torch_hebb.rules.base import Rule
from torch_hebb.rules.chains import Chain
from torch_hebb.rules.transform import State
from torch_hebb.synapses.dense import DenseSynapses
from torch_hebb.synapses.request import Request

NORMS = (
    *(nn.LayerNorm, nn.GroupNorm, nn.RMSNorm, nn.SyncBatchNorm),
    *(nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d),
    *(nn.InstanceNorm1d, nn.InstanceNorm2d, nn.InstanceNorm3d),
)


@dataclass(frozen=True)
class Gains:
    """One parameter of a norm, as a single row of synapses.

    A gain changes by its neuron's modulator times the normalized input, and a bias by the modulator
    alone. Under the normalized rule the whole row shares one step size, which comes from the
    present update. So it keeps no state, and it does not decay.

    Attributes:
        norm: The module.
        name: ``"weight"`` or ``"bias"``; or ``"threshold"`` of a layer whose weights are frozen.
    """

    norm: nn.Module
    name: str
    reduction = "sum"

    @property
    def parameter(self) -> Tensor:
        return getattr(self.norm, self.name)

    @property
    def training(self) -> bool:
        """Whether it learns now. Evaluation mode or ``requires_grad=False`` freezes it."""
        if isinstance(self.norm, PlasticLayer):
            return self.norm.training and self.norm.learns_bias_alone
        return self.norm.training and self.parameter.requires_grad

    @property
    def synapses(self) -> DenseSynapses:
        row = self.parameter.detach().view(1, -1)
        every = torch.ones_like(row, dtype=torch.bool)
        label = f"the {self.name} of {type(self.norm).__name__}"
        return DenseSynapses(row, every, None, every, decays=False, label=label)

    @property
    def states(self) -> dict[str, State]:
        return {}

    def check_training(self) -> None:
        """Pass, since no update is planned unless it learns."""

    def update(self, rules: Rules, products: Tensor, scale: float, power: Modulator) -> Update:
        """Return the update for the sum of modulator · input at each of its entries."""
        (leaf,) = rules.leaves
        values = products.to(torch.promote_types(products.dtype, torch.float32)).reshape(1, -1)
        moments = measure(torch.zeros_like(values), power, scale) if leaf.measures else None
        request = Request(values=values * (scale * leaf.rule.rate), moments=moments)
        return Update(self, rules, {0: request}, Layout(torch.Size([1])))


def gains_of(module: nn.Module) -> list[Gains]:
    """Return the parameters of a module that learn without synapses of their own."""
    if isinstance(module, PlasticLayer):
        return [Gains(module, "threshold")] if module.learns_bias_alone else []
    names = [name for name, _ in module.named_parameters(recurse=False)]
    return [
        Gains(module, n) for n in names if n in ("weight", "bias") and isinstance(module, NORMS)
    ]


def rules_for_gains(rule: Rule) -> Rules:
    """Return the three-factor part of a rule, with only the transform that sets its step.

    The other transforms are about synapses: soft bounds, for one, would pin a gain of 1.
    """
    whole = Rules(rule)
    if not (leaf := next((each for each in whole.gated if each.rule.passes_input), None)):
        return Rules(None)
    if leaf.rule.transforms or not (leaf.measures and whole.normalizing):
        return Rules(leaf.rule)
    return Rules(Chain(leaf.rule, [whole.transforms[whole.normalizing]]))
