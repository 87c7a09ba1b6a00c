"""What Feedback and Perturbation share: a sequence of modules that remembers its last pass."""

from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_finite
from torch_hebb.learning.credit.answer import Answer
from torch_hebb.learning.credit.passage import Passage, Teaching, passage_for, unknown
from torch_hebb.learning.planning import CreditAssignment, Scales, Signal
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.update import Update
from torch_hebb.rules.base import Rule
from torch_hebb.rules.three_factor import NormalizedThreeFactor

Network = nn.Module | dict[str, nn.Module]


@dataclass(eq=False)
class Pass:
    """A forward pass in training mode, from the lowest module that learns to the output."""

    passages: Sequence[Passage]
    output: Tensor
    layout: Layout
    answer: Answer | None = None
    reinforced: bool = False


class Wrapper(nn.Sequential, CreditAssignment):
    """A ``Sequential`` that takes over the modules of another, and assigns credit to them."""

    last_batch: Pass | None

    def __init__(self, network: Network, rule: Rule | None) -> None:
        if not isinstance(network, nn.Module | dict):
            raise TypeError(f"network must be an nn.Sequential, got {type(network).__name__}")
        if rule is not None and not (isinstance(rule, Rule) and rule.gated):
            raise TypeError(
                "rule must take a modulator for each neuron, as th.rules.ThreeFactor does, "
                f"got {rule!r}"
            )
        if isinstance(network, dict):
            super().__init__(OrderedDict(network))
        else:
            children = _children(network) if _is_sequence(network) else [("0", network)]
            super().__init__(OrderedDict(children))
            self.training = network.training
        self.rule = NormalizedThreeFactor() if rule is None else rule
        self.last_batch = None
        self._prepare_new()

    def _prepare_new(self) -> None:
        """Set the layers up, and give them their former rules back if the network is refused."""
        layers = [module for module in self.modules() if isinstance(module, PlasticLayer)]
        before = [(layer.hebbian, layer.anti_hebbian, layer.wrapped) for layer in layers]
        try:
            if not any(layer.weight.is_meta for layer in layers):
                self.prepare()
        except (TypeError, ValueError):
            for layer, rules in zip(layers, before, strict=True):
                layer.hebbian, layer.anti_hebbian, layer.wrapped = rules
            raise

    def __getitem__(self, index: Any) -> Any:
        # Sequential would make a slice by calling this class with some of its modules.
        return nn.Sequential(OrderedDict(_children(self)))[index]

    def forward(self, x: Any, **options: Any) -> Any:  # type: ignore[override]
        """Run the modules in turn. Keywords go to the modules that take them."""
        if not (self.training or options):
            return super().forward(x)
        route = self.prepare() if self.training else self._route()
        if unused := set(options).difference(*(passage.options for passage in route)):
            raise TypeError(f"no module of this network takes the keywords {sorted(unused)}")
        lowest = len(route)
        if self.training:
            lowest = _lowest(route, training=True)
            self.last_batch = None  # a pass that fails must not leave the one before to be rewarded
        with torch.set_grad_enabled(torch.is_grad_enabled() and not self.training):
            for index, passage in enumerate(route):
                own = {key: value for key, value in options.items() if key in passage.options}
                if index == lowest and isinstance(x, Tensor):
                    x = x.clone()  # the caller may write to it before the reward comes
                x = passage.module(x, **own) if index < lowest else passage.run(x, **own)
            if self.training:
                self.last_batch = self._remember(route[lowest:], x)
                return x.clone()
        return x

    def prepare(self) -> list[Passage]:
        """Check the modules, and set up those that are new. Every pass in training mode does."""
        route = self._route()
        for passage in route:
            passage.adopt(self.rule)
        lowest = _lowest(route, training=False)
        for index, passage in enumerate(route):
            if type(passage) is Passage:
                if index > lowest or _needs_credit(passage.module):
                    names = {module: name for name, module in self.named_modules()}
                    raise unknown(passage.module, names[passage.module])
            elif index >= lowest:
                passage.check(last=index == len(route) - 1)
        return route

    def _route(self) -> list[Passage]:
        return [passage_for(module) or Passage(module) for module in _leaves(self)]

    def _remember(self, passages: Sequence[Passage], output: Any) -> Pass:
        if not isinstance(output, Tensor):
            raise TypeError(f"the network must end in a tensor, got {type(output).__name__}")
        layouts = [passage.layout for passage in passages if passage.layout is not None]
        layout = Layout(output.shape[:-1])
        if layouts and output.shape[: len(layouts[-1].shape)] == layouts[-1].shape:
            layout = layouts[-1]._replace(positions=())
        choice = passages[-1].choice if passages else None
        if choice is not None and layout.shape != output.shape[:-1]:
            layout = Layout(output.shape[:-1])
        answer = None if choice is None else Answer.of_choice(*choice, layout)
        return Pass(passages, output, layout, answer)

    def _remembered(self) -> Pass:
        name = type(self).__name__
        if not self.training:
            raise RuntimeError(
                f"this {name} is in eval() mode, where it keeps no activity and nothing may "
                "change: call train() before the forward pass and the update"
            )
        if self.last_batch is None:
            raise RuntimeError(
                f"this {name} has no activity to learn from: call the wrapper itself, in train() "
                "mode, before the update"
            )
        return self.last_batch

    def teach(self, target: Tensor) -> None:
        """Let a teacher's target stand in for the last output, so that a reward of 1 learns it.

        Args:
            target: After a :class:`Choice`, the class of each sample; a reward of 1 then follows
                the gradient of the cross-entropy. After any other output, the wanted output; it
                then follows the gradient of the squared error.
        """
        last = self._remembered()
        target = torch.as_tensor(target, device=last.output.device)
        if not last.passages or (choice := last.passages[-1].choice) is None:
            _check_like_output("target", target, last.output)
            return self.set_credit(target - last.output)
        classes = last.output.shape[-1]
        whole = not target.is_floating_point() and target.shape == last.output.shape[:-1]
        if not whole or (target.numel() and not 0 <= target.min() <= target.max() < classes):
            raise ValueError(
                f"target must hold a class from 0 to {classes - 1} for each sample, in shape "
                f"{tuple(last.output.shape[:-1])}, got {target.dtype} of {tuple(target.shape)}"
            )
        chosen = nn.functional.one_hot(target.long(), classes)
        last.answer = Answer.of_choice(choice[0], chosen, last.layout)
        return None

    def set_credit(self, credit: Tensor) -> None:
        """Say in which direction a positive signal is to move the last output.

        This is for answers other than a choice: 1 for a predicted value, or the score of a sampled
        action. After a :class:`Choice`, it is the direction of the choice's input.
        """
        last = self._remembered()
        _check_like_output("credit", credit, last.output)
        last.answer = Answer.of_credit(credit, last.layout)

    def own_layers(self) -> list[PlasticLayer]:
        return [layer for passage in self._route() for layer in passage.layers()]

    def plan(self, signal: Signal, scales: Scales) -> list[Update]:
        if not self._remembered().passages:
            return []
        with torch.no_grad():
            teaching, modulators = self.assign_credit(signal, scales)
            return [u for passage, m in modulators for u in passage.plan(m, teaching)]

    def assign_credit(
        self, signal: Signal, scales: Scales
    ) -> tuple[Teaching, Iterator[tuple[Passage, Tensor]]]:
        """Return what all layers are told of the last pass, and each passage's own modulator."""
        last = self._remembered()
        if last.answer is None:
            raise RuntimeError(
                "the reward has no guess to judge: end the network in activation=th.Choice(), or "
                "call its teach(target) or set_credit(credit) after the forward pass"
            )
        error = last.answer.error(signal)
        for running in (passage.running for passage in last.passages):
            if running is not None and running.shape == error.shape:
                error = error * running
        teaching = Teaching(error, error.square().sum().item(), scales)
        return teaching, self._modulators(last.passages, last.answer.weighted(error))

    @abstractmethod
    def _modulators(
        self, passages: Sequence[Passage], credit: Tensor
    ) -> Iterator[tuple[Passage, Tensor]]:
        """Yield the modulator of each passage, given the credit δ g of the output."""

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self.last_batch = None
        super()._load_from_state_dict(*args, **kwargs)


def _check_like_output(name: str, values: Tensor, output: Tensor) -> None:
    if not isinstance(values, Tensor) or values.shape != output.shape:
        got = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise ValueError(f"{name} must have the output's shape {tuple(output.shape)}, got {got}")
    check_finite(name, values)


def _lowest(route: Sequence[Passage], *, training: bool) -> int:
    """Return the place of the first module that learns. Credit need not go below it."""
    learning = (p.learns() and (p.module.training or not training) for p in route)
    return next((index for index, learns in enumerate(learning) if learns), len(route))


def _needs_credit(module: nn.Module) -> bool:
    """Return whether an unknown module holds a layer that waits for a reward."""
    layers = [each for each in module.modules() if isinstance(each, PlasticLayer)]
    rules = [layer.hebbian for layer in layers if layer.plastic.any()]
    return any(rule is not None and not rule.unsupervised for rule in rules)


def _is_sequence(module: nn.Module) -> bool:
    if isinstance(module, CreditAssignment):
        raise TypeError(f"{type(module).__name__} cannot be wrapped again; use one wrapper")
    return isinstance(module, nn.Sequential) and type(module).forward is nn.Sequential.forward


def _children(sequence: Any) -> list[tuple[str, nn.Module]]:
    """Return the named modules of a sequence, with a module that is used twice listed twice."""
    named = sequence.named_modules(remove_duplicate=False)
    return [(name, module) for name, module in named if name and "." not in name]


def _leaves(sequence: Any) -> Iterator[nn.Module]:
    for module in sequence:
        yield from _leaves(module) if _is_sequence(module) else [module]
