"""An update between its planning and its write: one verdict on all layers, then all or nothing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import NamedTuple, NoReturn, Protocol

import torch
from torch import Tensor

from torch_hebb._checks import check_finite
from torch_hebb.plasticity import compiled
from torch_hebb.plasticity.credit import Credit
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.rules import SIGNAL, Rules
from torch_hebb.plasticity.transforms import Transformation
from torch_hebb.plasticity.units import EXCESS, TARGET
from torch_hebb.rules.transform import State
from torch_hebb.synapses.base import Synapses
from torch_hebb.synapses.request import LARGEST_CHANGE, Request
from torch_hebb.synapses.write import DivergenceError, check_change, move, size_of

NO_BATCH = Layout()


class Plastic(Protocol):
    """What an update is for: a layer, or the gains of a norm."""

    @property
    def synapses(self) -> Synapses: ...

    @property
    def states(self) -> dict[str, State]: ...

    @property
    def training(self) -> bool: ...

    @property
    def reduction(self) -> str: ...

    def check_training(self) -> None: ...


@dataclass(eq=False)
class Update:
    """A change of one layer that has not been applied yet.

    Planning and applying are apart so that a network is refused as a whole, and so that changes
    can be summed over calls, batches or processes, or held in an eligibility trace, in between.

    Attributes:
        layer: The layer that is to change.
        rules: The rules that ask for it.
        requests: What each branch of the rules asks for, or the credit that this follows from.
        layout: The batch that it came from.
        states: The traces that each rule is to keep, by their key.
        blame: Raises the error that names the rule at fault, should the change be too large.
    """

    layer: Plastic
    rules: Rules
    requests: dict[int, Request | Credit] = field(default_factory=dict)
    layout: Layout = NO_BATCH
    states: dict[str, State] = field(default_factory=dict)
    blame: Callable[[], NoReturn] | None = None

    @property
    def samples(self) -> int:
        """The number of samples in the batch."""
        return self.layout.shape.numel()

    def add(self, branch: int, request: Request | Credit) -> None:
        """Add to what a branch asks for."""
        if (earlier := self.requests.get(branch)) is not None:
            request = earlier.factored() + request.factored()
        self.requests[branch] = request

    def join(self, later: "Update") -> "Update":
        """Add another update of the same layer and batch to this one, and return this one."""
        for branch, request in later.requests.items():
            self.add(branch, request)
        self.states |= later.states
        self.blame = None
        return self

    def summed(self) -> dict[int, Request]:
        """Return what each branch asks for, summed over the samples."""
        synapses = self.layer.synapses
        return {branch: request.summed(synapses) for branch, request in self.requests.items()}


class _Write(NamedTuple):
    """The last step of an update.

    Attributes:
        size: A bound on the change of any weight, or NaN. A tensor stays on its device.
        commit: Writes the weights and the state of the transforms.
        results: What the plain path will write, for a closer look if the bound is too large.
    """

    size: Tensor | float
    commit: Callable[[], None]
    results: Sequence[tuple[Synapses, Request]] = ()


def apply_updates(updates: Sequence[Update]) -> None:
    """Apply the updates of several layers. If any of them is refused, none is applied."""
    due = [update for update in updates if update.requests]
    writes = [_prepare(update) for update in due]
    if not _all_small([write.size for write in writes]):
        for update, write in zip(due, writes, strict=True):
            _examine(update)
            for synapses, result in write.results:
                check_change(synapses, result)
    for write in writes:
        write.commit()
    for update in updates:
        if update.states:
            update.layer.states.update(update.states)
            update.layer.states.pop(SIGNAL, None)
        update.layer.states.pop(EXCESS, None)


def check_updates(updates: Sequence[Update]) -> None:
    """Refuse updates that diverge, before they are collected or go into a trace."""
    asked = [
        (each.layer.synapses, request) for each in updates for request in each.requests.values()
    ]
    if not _all_small([size_of(*each) for each in asked]):
        for update in updates:
            _examine(update)


def _prepare(update: Update) -> _Write:
    layer, rules = update.layer, update.rules
    layer.check_training()
    synapses, kept = layer.synapses, layer.states
    rescales = TARGET in update.states or EXCESS in update.states or EXCESS in kept
    if not rescales and (fast := compiled.prepare(synapses, rules, update.requests, kept)):
        return _Write(0.0, fast)
    requests = {branch: request.factored() for branch, request in update.requests.items()}
    sizes, states = [size_of(synapses, request) for request in requests.values()], {}
    pathway = synapses.feedback if rules.moves_feedback else None
    if rules.transforms:
        found = Transformation(rules, requests, synapses, kept, update.states)
        forward, feedback, states = found.forward, found.feedback, found.states
        sizes += [size_of(synapses, each) for each in dict.fromkeys((forward, feedback))]
    else:
        forward = feedback = requests[0] if pathway is None else requests[0].summed(synapses)
    results = [] if pathway is None else [(synapses.with_weight(pathway), feedback)]
    results.append((synapses, forward))
    return _Write(sum(sizes[1:], sizes[0]), partial(_commit, results, kept, states), results)


def _commit(
    results: Sequence[tuple[Synapses, Request]], kept: dict[str, State], states: dict[str, State]
) -> None:
    for synapses, result in results:
        move(synapses, result)
    kept.update(states)


def _all_small(sizes: Sequence[Tensor | float]) -> bool:
    """Return the verdict, for which the host waits for the device once."""
    return float(reduce(_added, sizes) if sizes else 0) < LARGEST_CHANGE


def _added(total: Tensor | float, size: Tensor | float) -> Tensor | float:
    apart = isinstance(total, Tensor) and isinstance(size, Tensor)
    return total + (size.to(total.device) if apart else size)  # type: ignore[union-attr]


def excess(synapses: Synapses, request: Request) -> float:
    """Return the size of a change, as a share of what counts as divergence."""
    weights = synapses.conducting().detach()
    if weights.dtype != torch.float16 or request.moments is not None:
        return float(request.bound(weights)) / LARGEST_CHANGE
    largest = (request.total(synapses) + weights).abs().max().item()
    return largest / (torch.finfo(weights.dtype).max / 4)


def _examine(update: Update) -> None:
    """Raise the error that names the cause, if a rule asks for a change that runs away."""
    synapses = update.layer.synapses
    for branch, asked in update.requests.items():
        request = asked.factored()
        if not (request.terms or request.moments is not None) or excess(synapses, request) < 1:
            continue
        check_finite(f"the weights of {synapses.label}", synapses.conducting())
        if update.blame is not None:
            update.blame()
        for term in request.terms:
            check_finite(f"the input of {synapses.label}", term.pre)
        leaf = next(leaf for leaf in update.rules.leaves if leaf.branch == branch)
        raise DivergenceError.of(leaf.rule, synapses)
