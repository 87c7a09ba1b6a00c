"""Credit in a ``Sequential`` of known modules, which goes back one by one and needs no autograd."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from torch_hebb import _host
from torch_hebb.learning.credit.calls import Call
from torch_hebb.learning.credit.ends import End
from torch_hebb.learning.credit.fine_tuning import kept_statistics
from torch_hebb.learning.credit.gains import Gains
from torch_hebb.learning.credit.module_slopes import DROPOUTS, gain_products
from torch_hebb.learning.credit.recurrent_call import RecurrentCall
from torch_hebb.learning.credit.route import Route
from torch_hebb.learning.credit.sequences import keywords_for
from torch_hebb.learning.credit.slopes import through
from torch_hebb.learning.credit.tape import Head, Learn, SendBack, Tape
from torch_hebb.nn.activations import Choice
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.rnn.layer import DilutedRNN


class AlteredError(Exception):
    """A forward hook changed what a module took or gave, so that the chain does not hold."""


class Passage(NamedTuple):
    """A call of a module without synapses. ``kept`` is the mask that a dropout drew."""

    module: nn.Module
    x: Tensor
    y: Tensor
    kept: Tensor | None


class ChainTape(Tape):
    """The tape of a network whose modules run one after another.

    Attributes:
        links: The calls of all modules, from the lowest that learns to the last.
    """

    def __init__(self, route: Route) -> None:
        super().__init__(route.lending, route.blocks)
        self.links: list[Call | Passage] = []
        self._gains, self._credited = route.gains, route.credited
        self._cuts: dict[End, int] = {}  # how many links there are up to the end of each block
        self._single_steps: set[Call] = set()  # recurrent calls with no dimension for time

    def __deepcopy__(self, memo: dict[int, Any]) -> "ChainTape":
        twin = ChainTape.__new__(ChainTape)
        twin.__dict__ = copy.deepcopy(self.__dict__, memo)
        return twin

    def run(self, layer: PlasticLayer, x: Tensor) -> Tensor:
        self._check_input(layer, x)
        drive = layer.drive(x)
        post = layer.activate(drive)
        record = layer.remember(x, drive, post, self.rules_of(layer))
        self.calls.append(Call(layer, record, learns=layer.training and layer in self._credited))
        return post

    def run_trials(self, rnn: DilutedRNN, x: Tensor, advance: Callable[[Tensor], Any]) -> Tensor:
        rates, record = advance(x)
        self.calls.append(RecurrentCall(rnn, record, learns=self._learns(*rnn.projections)))
        return rates

    def choose(self, drive: Tensor, choice: Choice) -> Tensor:
        chosen = choice.choose(drive)
        self.heads.append(Head(drive.detach() if drive.requires_grad else drive, chosen, choice))
        return chosen

    def record(self, route: Route, inputs: tuple[Any, ...], options: Mapping[str, Any]) -> Any:
        """Run the modules in turn, and return the output."""
        keywords, x = keywords_for(route.leaves, options), inputs[0]
        norms = kept_statistics(route.batch_norms) if route.batch_norms else nullcontext()
        with self, norms, _watching(route.hooked) if route.hooked else nullcontext():
            for index, module in enumerate(route.leaves):
                own = keywords.get(index, {})
                if index < route.lowest:
                    x = module(x, **own) if index else module(*inputs, **own)
                    continue
                if index == route.lowest and isinstance(x, Tensor):
                    x = x.clone()  # the caller may write to it before the reward comes
                x = self._link(module, x, own, inputs[1:] if index == 0 else ())
                if route.blocks and (end := self.ends.note(module, x)):
                    self._cuts[end] = len(self.links)
        if not isinstance(x, Tensor):
            raise TypeError(f"the network must end in a tensor, got {type(x).__name__}")
        self._finish(x.detach() if x.requires_grad else x)
        calls = [link for link in self.links if isinstance(link, Call)]
        self.tops, self.depth = calls[-1:], sum(call.learns for call in calls)
        return x.clone()

    def _link(self, module: Any, x: Any, options: Mapping[str, Any], more: Sequence[Any]) -> Any:
        if isinstance(module, PlasticLayer | DilutedRNN):
            y = module(x, *more, **options)
            self.links.append(call := self.calls[-1])
            if isinstance(y, Tensor) and y.ndim < call.record.post.ndim:
                self._single_steps.add(call)
            return y
        kept = module(torch.ones_like(x)) if isinstance(module, DROPOUTS) else None
        y = _apply(module, x, kept)
        if isinstance(x, PackedSequence):  # between modules, credit is always padded
            x = pad_packed_sequence(x, batch_first=True)[0]
        x, seen = (each.detach() if each.requires_grad else each for each in (x, y))
        self.links.append(Passage(module, x, seen, kept))
        return y

    def propagate(
        self, credits: Mapping[int | End, Tensor], learn: Learn, send_back: SendBack | None
    ) -> dict[Gains, Tensor]:
        ((start, credit),), products = credits.items(), dict[Gains, Tensor]()
        top = self._cuts[start] if isinstance(start, End) else len(self.links)
        links = self.links[max((cut for cut in self._cuts.values() if cut < top), default=0) : top]
        lowest = next((link for link in links if isinstance(link, Call)), None)
        for link in reversed(links):
            if isinstance(link, Passage):
                credit = self._through(link, credit, products)
                continue
            if positions := link.record.layout.positions:
                credit = credit.movedim(-len(positions) - 1, -1)
            single = link in self._single_steps
            learn(link, modulator := link.slope(credit[:, None] if single else credit))
            last = send_back is None or link is lowest
            if last or (sent := send_back(link, modulator)) is None:  # type: ignore[misc]
                break
            credit = sent[:, 0] if single else sent
        return products

    def _through(self, passage: Passage, credit: Tensor, products: dict[Gains, Tensor]) -> Tensor:
        module, x, y, kept = passage
        for gains in self._gains:
            if gains.norm is module and gains.training:
                found = gain_products(module, gains.name, x, credit)
                products[gains] = found + products[gains] if gains in products else found
        if kept is not None:
            return credit * kept
        # A choice's credit is already that of its input.
        return credit if isinstance(module, Choice) else through(module, x, y, credit)

    def _repeat(self) -> Any:
        x = self.calls[self._first_repeated()].record.pre
        for link in self.links:
            module: Any = link.module
            if isinstance(link, Passage):
                x = _apply(module, x, link.kept)
            else:
                x = module.step(x.flatten(1)) if link in self._single_steps else module.forward(x)
        return x

    def _first_repeated(self) -> int:
        return next(place for place, call in enumerate(self.calls) if call is self.links[0])

    def _moved(self, choices: list[Head], output: Any) -> dict[int, Tensor]:
        return {}


def _apply(module: Any, x: Any, kept: Tensor | None) -> Any:
    """Call a module without synapses. A dropout's mask is drawn once, and serves every use."""
    if kept is not None:
        return x * kept
    return module(x.clone() if getattr(module, "inplace", False) else x)


@contextmanager
def _watching(modules: Sequence[nn.Module]) -> Iterator[None]:
    """Raise :class:`AlteredError` if the hooks of these modules do more than look."""
    before: list[Any] = []

    def note(module: nn.Module, inputs: Any, *output: Any) -> None:
        value = (output or inputs)[0]
        before.append((value, _host.version(value) if isinstance(value, Tensor) else None))

    def compare(module: nn.Module, inputs: Any, *output: Any) -> None:
        note(module, inputs, *output)
        (now, now_version), (then, then_version) = before.pop(), before.pop()
        if now is not then or now_version != then_version:
            raise AlteredError

    with ExitStack() as stack:
        for module in modules:
            for register in (module.register_forward_pre_hook, module.register_forward_hook):
                stack.enter_context(register(note, prepend=True))
                stack.enter_context(register(compare))
        yield
