"""The base of every credit scheme: a network, the tape of its last pass, and its updates."""

import warnings
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_hebb._autograd import keeps_grad_mode
from torch_hebb._fast_paths import hooked
from torch_hebb._stored import Pickled
from torch_hebb.learning.credit import advice, guesses, route, small_chain
from torch_hebb.learning.credit.answering import Answering
from torch_hebb.learning.credit.assignment import SHALLOW, Assignment
from torch_hebb.learning.credit.blocks import BlockNames
from torch_hebb.learning.credit.calls import Call, credited
from torch_hebb.learning.credit.chain import AlteredError, ChainTape
from torch_hebb.learning.credit.gains import Gains
from torch_hebb.learning.credit.graph import GraphTape
from torch_hebb.learning.credit.lending import Lending
from torch_hebb.learning.credit.route import Route
from torch_hebb.learning.credit.sequences import children_of, is_sequence, keywords_for, leaves_of
from torch_hebb.learning.credit.structures import tensors_in
from torch_hebb.learning.credit.tape import Tape
from torch_hebb.learning.learners import Scales, Wrapper, walk
from torch_hebb.nn.arguments import check_settable
from torch_hebb.nn.experience import Terms
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.plasticity.plan import plan, rows_for
from torch_hebb.plasticity.rules import Rules
from torch_hebb.plasticity.signals import Modulator, Signal
from torch_hebb.plasticity.update import Plastic, Update
from torch_hebb.rules.base import Rule
from torch_hebb.rules.normalized import NormalizedThreeFactor
from torch_hebb.synapses.feedback import random_feedback
from torch_hebb.synapses.rewiring import Rewiring


class CreditScheme(Pickled, nn.Sequential, Answering, Wrapper):
    """Wraps a network, and says which modulator each call of a layer gets from one global signal.

    It is a ``Sequential`` of the same modules under the same names, or holds any other module as
    ``"0"``. Each layer that was left with the default rules learns by the scheme's rule, and so do
    the gains and biases of norms. Any other layer learns by its own. No layer's rules are changed.

    To write one, implement :meth:`send_back`, or :meth:`assign` if credit is not to go from layer
    to layer. :meth:`connect` and :meth:`explore` are for what it needs before the signal comes.

    Args:
        network: Any module, or named modules to run one after another.
        rule: By default ``NormalizedThreeFactor()``. Its ``rate`` is the learning rate.
        blocks: For a scheme that gives credit block by block: the names of the modules at whose
            outputs it ends, or None for each module of a ``Sequential`` that learns.

    Attributes:
        rule: That rule, which may be set later.
        tape: The last pass in training mode, or None.

    Example:
        >>> class SignSymmetric(CreditScheme):
        ...     def send_back(self, call, modulator):
        ...         return call.send_back(modulator, call.layer.weight.sign())
    """

    rule: Rule
    tape: Tape | None = None
    _blocks: BlockNames | None = ()
    _route: Route | None = None
    _has_altering_hooks = False  # whether a forward hook has been seen to change an activity

    def __init__(
        self,
        network: nn.Module | dict[str, nn.Module],
        *,
        rule: Rule | None = None,
        blocks: BlockNames | None = (),
    ) -> None:
        if isinstance(network, dict):
            super().__init__(OrderedDict(network))
        elif isinstance(network, nn.Module):
            opened = is_sequence(network) and not hooked(network)
            super().__init__(OrderedDict(children_of(network) if opened else [("0", network)]))
            self.training = network.training
        else:
            raise TypeError(f"network must be an nn.Module, got {type(network).__name__}")
        self.rule = NormalizedThreeFactor() if rule is None else rule
        self._blocks = blocks
        if not any(layer.weight.is_meta for _, layer in self._named_layers()):
            advice.on_network(found := self.prepare())
            # They stay as they are now, whichever layers are frozen later.
            self._blocks = {block.name: block.width for block in found.blocks}
        elif blocks != ():
            raise ValueError(
                f"{type(self).__name__} draws synapses for its blocks at once, so it cannot wrap a "
                "network on the meta device; give the network its weights first"
            )

    # What a scheme says

    @property
    def moves_feedback(self) -> bool:
        """Whether each layer's ``feedback`` synapses get the change of its forward ones."""
        return False

    @property
    def output_leads(self) -> bool:
        """Whether the output layer takes a whole normalized step, however deep the network is.

        It must, to keep up with hidden layers that do not follow the gradient, as blocks do not.
        """
        return bool(self._blocks)

    def connect(self, route: Route) -> None:
        """Set up what carries credit. It is called at the start, and when the network changes."""

    def explore(self, tape: Tape) -> Any:
        """Return what :meth:`assign` is to find in ``tape.notes``. It is called after each pass."""

    def assign(self, assignment: Assignment) -> None:
        """Give each call its modulator. By default credit passes each by :meth:`send_back`."""
        if self._blocks:
            raise RuntimeError(f"{type(self).__name__} must implement assign to serve its blocks")
        assignment.propagate(self.send_back)

    def send_back(self, call: Call, modulator: Tensor) -> Tensor | None:
        """Return the credit of a call's input, given the modulator of its drive; or None.

        By default it is what the layer's ``feedback`` synapses conduct.
        """
        if (feedback := call.layer.feedback) is None:
            call.layer.check_feedback()
            raise RuntimeError(
                f"{call.layer.label} has no feedback synapses; {type(self).__name__} must give it "
                "some in connect, or implement send_back or assign"
            )
        return call.send_back(modulator, feedback)

    def rewired(self, layer: Any, rewiring: Rewiring) -> None:
        """Let what the scheme keeps for each synapse of a layer follow a change of its wiring.

        By default it draws the new feedback synapses that will not learn, as zeros would be silent.
        """
        if layer.feedback is not None and not self.moves_feedback:
            layer.feedback.copy_(random_feedback(layer).where(rewiring.grown, layer.feedback))

    # The forward pass

    def forward(self, *inputs: Any, **options: Any) -> Any:
        """Run the modules in turn. The inputs go to the first, keywords to those that take them."""
        if not self.training or torch.jit.is_tracing():
            return self._run(inputs, options)
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._record)(inputs, options)
        return self._record(inputs, options)

    def _run(self, inputs: tuple[Any, ...], options: Mapping[str, Any]) -> Any:
        leaves = list(leaves_of(self, open_hooked=False) if options else self)
        keywords = keywords_for(leaves, options)
        for index, module in enumerate(leaves):
            inputs = (module(*inputs, **keywords.get(index, {})),)
        return inputs[0]

    @keeps_grad_mode
    def _record(self, inputs: tuple[Any, ...], options: Mapping[str, Any]) -> Any:
        """Run the network, and keep the tape."""
        self.tape = None  # a pass that fails must not leave the one before to be rewarded
        found = self.prepare()
        trained = [each for each in tensors_in(inputs) if each.requires_grad]
        tape: ChainTape | GraphTape
        if found.is_chain and inputs and not self._has_altering_hooks:
            below = trained or any(each.requires_grad for each in found.below)
            try:
                with torch.set_grad_enabled(bool(below) and torch.is_grad_enabled()):
                    output = (tape := ChainTape(found)).record(found, inputs, options)
            except AlteredError:
                self._has_altering_hooks = True
                return self._record(inputs, options)
        else:
            tape = GraphTape(found, replays=type(self).explore is not CreditScheme.explore)
            output = tape.record(self, found, self._run, (inputs, options))
        if any(each.grad_fn for each in trained) and torch.is_grad_enabled():
            _check_gradient(output)
        tape.ends.check()
        tape.notes = self.explore(tape)
        self.tape = tape
        return output

    def prepare(self) -> Route:
        """Check the network, and set up what is new in it. Every pass in training mode does."""
        if (found := self._route) is None or found.signature != self._signature():
            before, found = found, route.find_route(self, self._lending(), self._blocks)
            if before is not None:
                advice.on_changed_rules(before, found)
            for layer in found.layers:
                if layer.any_plastic:
                    layer.prepare_for(found.rules_of(layer))
                layer.follow(self)
            self.connect(found)
            self._route = found = found._replace(signature=self._signature())
        return found

    def _signature(self) -> list[Any]:
        return [self.moves_feedback, *route.signature_of(self)]

    def _lending(self) -> Lending:
        return Lending(self.rule, self._restored, walk(self), moves_feedback=self.moves_feedback)

    # Learning

    def try_learning(self, signal: Signal, scale: float) -> bool:
        kind = type(self)
        as_usual = kind.assign is CreditScheme.assign and kind.send_back is CreditScheme.send_back
        if not (as_usual and self.training and isinstance(tape := self.tape, ChainTape)):
            return False
        if self._blocks or (self.output_leads and tape.depth > SHALLOW):
            return False
        return small_chain.try_learning(tape, self.rules_of, signal, scale)

    def updates(self, signal: Signal, scales: Scales) -> list[Update]:
        tape = self._recorded()
        if tape.used:
            _check_current(tape)
        with torch.no_grad():
            updates = {each.layer: each for each in self._credited_updates(tape, signal, scales)}
        self._add_direct_updates(updates, tape, signal, scales)
        if not updates:
            tape.check_awake()
        tape.used = True
        return list(updates.values())

    def _credited_updates(self, tape: Tape, signal: Signal, scales: Scales) -> list[Update]:
        if not tape.is_answered():
            learning = [call for call in tape.calls if call.learns]
            read_outs = [k for k in learning if not (k.recurrent or self.rules_of(k.layer).gated)]
            if not learning or (signal.signed and learning == read_outs):
                return []  # a signed signal is itself the error of those read-outs
            raise RuntimeError(
                "the reward has no guess to judge: end the network in activation=th.Choice(), or "
                "call its teach(target) or set_credit(credit) after the forward pass"
            )
        assignment = Assignment(tape, signal, scales, self.rules_of, output_leads=self.output_leads)
        self.assign(assignment)
        return assignment.updates()

    def _add_direct_updates(
        self, updates: dict[Plastic, Update], tape: Tape, signal: Signal, scales: Scales
    ) -> None:
        """Add what the signal itself asks of the rules that take no credit, in all calls."""
        for call in tape.calls:
            for layer, record in call.parts():
                rules = self.rules_of(layer)
                if not (rules.reads_activity and layer.training and layer.any_plastic):
                    continue
                served = credited(layer, rules, recurrent=call.recurrent)
                if served and not rules.gated and not tape.is_answered():
                    served = []
                leaves = [leaf for leaf in rules.leaves if leaf not in served]
                if served:  # signed credit needs no punishment
                    leaves = [leaf for leaf in leaves if leaf.slot == "hebbian"]
                if rows := rows_for(leaves, signal, record.layout, layer.shape[0]):
                    earlier = updates.get(layer)
                    traces = None if earlier is None else earlier.states
                    update = plan(layer, record, rules, rows, scales(layer), traces=traces)
                    layer.note(update.requests.values())
                    updates[layer] = update if earlier is None else earlier.join(update)

    def terms(self) -> Terms | None:
        heads = () if self.tape is None else self.tape.heads
        return next((head.chooser.terms for head in heads if head.chooser is not None), None)

    def outcomes(self, reward: Modulator) -> guesses.Outcomes:
        return (
            [] if (tape := self.tape) is None or not tape.used else guesses.outcomes(tape, reward)
        )

    def rules_of(self, layer: PlasticLayer | Gains) -> Rules:
        """Return the rules that one of the network's layers learns by under this scheme."""
        return (self._lending() if self._route is None else self._route.lending).rules_of(layer)

    def owns(self, layer: PlasticLayer) -> bool:
        if layer not in (self._route or self.prepare()).layers:
            return False
        by_itself = layer.last_record is not None and layer.last_record.rules is None
        return not (by_itself and layer.any_plastic and not self.rules_of(layer).gated)

    def gains(self) -> list[Gains]:
        return (self._route or route.find_route(self, self._lending())).gains

    # Torch's protocols

    def __iter__(self) -> Iterator[nn.Module]:
        return (module for _, module in children_of(self))

    def __len__(self) -> int:
        return len(children_of(self))

    def insert(self, index: int, module: nn.Module) -> Any:
        self._check_renumbering()
        return super().insert(index, module)

    def __delitem__(self, index: slice | int) -> None:
        self._check_renumbering()
        super().__delitem__(index)

    def _check_renumbering(self) -> None:
        if self._blocks:
            raise TypeError(
                f"this {type(self).__name__} knows its blocks by name, so its modules cannot be "
                "renumbered; edit model[:], and wrap that"
            )

    def __getitem__(self, index: Any) -> Any:
        # Sequential would make a slice by calling this class with some of its modules.
        return nn.Sequential(OrderedDict(children_of(self)))[index]

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "tape":  # at every pass, for which nn.Module's own assignment is too slow
            object.__setattr__(self, name, value)
            return
        check_settable(self, name, value, rule="rule")
        if name == "rule":
            if not (isinstance(value, Rule) and value.gated):
                raise TypeError(
                    f"rule must take a modulator for each neuron, as th.rules.ThreeFactor does, "
                    f"got {value!r}"
                )
            self._restored: dict[PlasticLayer, Rule] = {}
        super().__setattr__(name, value)
        if name == "rule" and self._route is not None:
            self._route = None
            self.prepare()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_route": None}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        for _, layer in self._named_layers():
            layer.follow(self)

    def _named_layers(self) -> Iterator[tuple[str, PlasticLayer]]:
        modules = self.named_modules(remove_duplicate=False)
        return ((name, each) for name, each in modules if isinstance(each, PlasticLayer))

    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """Return the network's state, with the rule that each layer learns by."""
        state, lending = super().state_dict(*args, **kwargs), self._lending()
        for name, layer in self._named_layers():
            lending.save(layer, state, f"{kwargs.get('prefix', '')}{name}.")
        return state

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        lending, self.tape, self._route = self._lending(), None, None
        for name, layer in self._named_layers():
            if (rule := lending.take(layer, state_dict, f"{prefix}{name}.")) is not None:
                self._restored[layer] = rule
                layer.prepare_for(Rules(rule))
        super()._load_from_state_dict(state_dict, prefix, *args)


def _check_current(tape: Tape) -> None:
    """Refuse a second reward for a pass whose output layer has run by itself since."""
    for call in tape.tops:
        if call.layer.last_record is not None and call.layer.last_record.rules is None:
            raise RuntimeError(
                "the layers were called one by one since the wrapper's last pass, which has had "
                "its reward; call the wrapper itself, since only it can assign credit"
            )


def _check_gradient(output: Any) -> None:
    if not any(each.requires_grad for each in tensors_in(output)):
        warnings.warn(
            "the wrapper's input comes from a part that is trained by gradients, but no gradient "
            "passes a choice or a step, and a reward gives none; convert that part with "
            "th.convert and wrap it too, or detach() its output",
            stacklevel=2,
        )
