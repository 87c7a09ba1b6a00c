"""Which rules the layers of a credit scheme learn by. The layers keep their own all the while."""

from collections.abc import Iterable
from typing import Any

from torch import nn

from torch_hebb._stored import headers
from torch_hebb._stored.layers import upgrade_entries
from torch_hebb.learning.credit.gains import Gains, rules_for_gains
from torch_hebb.nn import header
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.linear import PUNISHMENT_RULE, has_default_rules
from torch_hebb.nn.rnn.layer import DilutedRNN
from torch_hebb.plasticity.rules import Rules
from torch_hebb.rules.base import Rule

RATE_FACTORS = 5.0, 2.0
"""What a normalized rate is multiplied by for the input and recurrent synapses of a DilutedRNN.

A normalized step has a fixed length, and the input weights start out longer than other layers'.
"""


class Lending:
    """A scheme's rule, as each layer that was left with the default rules gets it.

    Args:
        rule: The scheme's rule.
        restored: The rules that came with a loaded state, which take its place in some layers.
        modules: All modules of the network.
        moves_feedback: Whether feedback synapses learn along with the forward ones.
    """

    def __init__(
        self,
        rule: Rule,
        restored: dict[PlasticLayer, Rule],
        modules: Iterable[nn.Module],
        *,
        moves_feedback: bool,
    ) -> None:
        self._rule, self._moves_feedback = rule, moves_feedback
        self._for_gains, self._lent = rules_for_gains(rule), dict[PlasticLayer, Rule]()
        for module in modules if Rules(rule).normalizing else ():
            if isinstance(module, DilutedRNN):
                self._lent.update(
                    zip(module.projections, map(rule.times, RATE_FACTORS), strict=True)
                )
        self._lent |= restored
        self._known: dict[PlasticLayer, tuple[Rules, Rules]] = {}

    @property
    def serves_gains(self) -> bool:
        """Whether the gains of norms can learn by the rule."""
        return bool(self._for_gains)

    def rules_of(self, layer: PlasticLayer | Gains) -> Rules:
        """Return the rules that a layer learns by."""
        if isinstance(layer, Gains):
            return self._for_gains
        own, found = self._known.get(layer, (None, None))
        if found is None or own is not layer.rules:
            self._known[layer] = layer.rules, (found := self._choose(layer))
        return found

    def _choose(self, layer: PlasticLayer) -> Rules:
        hebbian, anti_hebbian = layer.hebbian, layer.anti_hebbian
        if has_default_rules(layer):
            hebbian = self._lent.get(layer, self._rule)
        # The default punishment goes with a reward rule, and signed credit needs none at all.
        if anti_hebbian == PUNISHMENT_RULE if hebbian is None else hebbian.gated:
            anti_hebbian = None
        return Rules(hebbian, anti_hebbian, moves_feedback=self._moves_feedback)

    def save(self, layer: PlasticLayer, state_dict: dict[str, Any], prefix: str) -> None:
        """Put the rule that a layer learns by into its entries of a state dict."""
        if has_default_rules(layer) and layer.any_plastic and prefix + headers.KEY in state_dict:
            state_dict[prefix + headers.KEY] = header.header_of(
                layer.shape, layer.sparse, self.rules_of(layer), layer.pretrained
            )

    def take(self, layer: PlasticLayer, state_dict: dict[str, Any], prefix: str) -> Rule | None:
        """Take a scheme's rule out of the entries for a layer that has the default rules."""
        if not (has_default_rules(layer) and prefix + headers.KEY in state_dict):
            return None
        upgrade_entries(state_dict, prefix)
        stored = headers.unpack(state_dict[prefix + headers.KEY])
        rule, _ = header.stored_rules(stored, self.rules_of(layer), layer.label)
        if rule is None or not rule.gated:
            return None
        own = {"rules": header.described(layer.rules), "lent": stored["rules"]}
        state_dict[prefix + headers.KEY] = headers.pack(stored | own)
        return rule
