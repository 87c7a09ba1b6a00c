"""Credit in a user's own ``forward``, whose structure only torch knows.

Each plastic layer cuts autograd's graph. It takes the credit of its drive as its modulator, and
answers with what its feedback synapses conduct. Between the cuts, torch supplies the slopes of the
operations that have no synapses. No weight gets a gradient.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor, nn
from torch.autograd import Function
from torch.utils.checkpoint import CheckpointError

from torch_hebb import _host
from torch_hebb.learning.credit.audit import Audit, LayerCalls
from torch_hebb.learning.credit.boundary import bridged, lent
from torch_hebb.learning.credit.calls import Call
from torch_hebb.learning.credit.ends import End
from torch_hebb.learning.credit.fine_tuning import kept_statistics
from torch_hebb.learning.credit.gains import Gains
from torch_hebb.learning.credit.recurrent_call import RecurrentCall
from torch_hebb.learning.credit.route import Route
from torch_hebb.learning.credit.slopes import through
from torch_hebb.learning.credit.snapshot import repeater, tensors_given
from torch_hebb.learning.credit.structures import mapped, tensors_in
from torch_hebb.learning.credit.tape import Head, Learn, SendBack, Tape
from torch_hebb.nn.activations import Choice
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.rnn.layer import DilutedRNN

NO_CREDIT = -1
"""The depth of a tensor that comes from nothing that learns."""

_assigning: ContextVar[tuple[Learn, SendBack | None] | None] = ContextVar("credit", default=None)
"""Who takes the modulators, and who sends them on; None in a user's own backward pass."""

_carried: WeakValueDictionary[int, Tensor] = WeakValueDictionary()
"""What earlier passes have left behind, such as a model's state. A later pass detaches it, or it
would keep the graphs of all the passes before it."""


class GraphTape(Tape):
    """The tape of any network.

    Args:
        route: The way of credit through it.
        replays: Whether to keep what :meth:`replay` needs.
    """

    @torch.inference_mode(False)
    def __init__(self, route: Route, *, replays: bool) -> None:
        super().__init__(route.lending, route.blocks)
        self._replays = replays
        # Every layer that learns hangs on this one leaf, so asking for its slope reaches them all.
        self._anchor = torch.zeros((), requires_grad=True, device="cpu")
        self._gains = {
            each: each.parameter.detach().clone().requires_grad_()
            for each in route.gains
            if each.training
        }
        self._stand_ins = {id(each.parameter): copy for each, copy in self._gains.items()}
        self._learning = set(map(id, self._gains.values()))
        self._depths: dict[Any, int] = {}
        self._seen: dict[Any, int] = {}  # the same, found without noting any call
        self._covered: set[int] = set()
        self._latest: dict[DilutedRNN, tuple[RecurrentCall, Tensor, int]] = {}

    def record(
        self, network: nn.Module, route: Route, run: Callable[..., Any], arguments: tuple[Any, Any]
    ) -> Any:
        """Return ``run(inputs, options)``, linked to whatever the user trains by gradients."""
        differentiable = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad(), kept_statistics(route.batch_norms):
            carried = dict(_carried.items())  # held, so that no new tensor gets one of these ids
            stand_ins = {key: each.detach() for key, each in carried.items()} | self._stand_ins
            self._audit = audit = Audit(network, self._needs_credit, stand_ins)
            try:
                with lent(given := list(arguments), differentiable=differentiable) as leaves:
                    for each in tensors_given(given):
                        if not isinstance(each, nn.Parameter):
                            audit.note(stand_ins.get(id(each), each))
                    if self._replays:
                        self._again = repeater(network, run, given)
                        self._layer_calls = LayerCalls(network)
                    with self, _surrogates(route.surrogates, audit), self.ends.cutting(), audit:
                        for each in tensors_in(output := run(*given)):
                            audit.admit(each)
            finally:
                del self._audit
                self._latest.clear()
                _carried.update({id(k): k for k in audit.survivors() if k.grad_fn is not None})
        self._finish(output)
        self._check_called(audit)
        self.tops = [call for place, call in enumerate(self.calls) if place not in self._covered]
        self.depth = max((self._depth(head.values) for head in self.heads), default=0)
        self.depth += sum(max(self._depth(end.values), 0) for end in self.ends)
        if not self.heads:
            raise TypeError(
                f"the network must return a tensor, or a tuple, list or dict of them, got "
                f"{type(output).__name__}"
            )

        free = [p for p in network.parameters() if p.requires_grad and id(p) not in self._stand_ins]
        if not (differentiable and (leaves or free)):
            return mapped(lambda each: each.detach().clone(), output)
        return mapped(partial(bridged, [*leaves, *free], [*leaves.values(), *free]), output)

    def _check_called(self, audit: Audit) -> None:
        called = {id(layer.weight) for call in self.calls for layer, _ in call.parts()}
        for layer, source in audit.read.items():
            if id(layer.weight) not in called and self._learns(layer):
                raise TypeError(
                    f"forward uses {source.name} but never calls that layer, so it could not "
                    "learn; call the layer itself, or freeze it with plastic = False"
                )

    def aside(self, name: str, inputs: Iterable[Tensor]) -> AbstractContextManager[None]:
        if any(map(self._needs_credit, inputs)):
            raise TypeError(
                f"credit cannot pass through {name} to the layers below it; freeze those, or use a "
                "DilutedRNN, whose neurons may spike too"
            )
        return self._audit.paused()

    def run(self, layer: PlasticLayer, x: Tensor) -> Tensor:
        x = self._audit.admit(x)
        unknown: Any = None  # until the layer has run
        with self._audit.paused():
            with torch.no_grad():
                self._check_input(layer, x)
            call = Call(layer, unknown, learns=self._learns(layer))
            node: Any = (drive := self._cut(call, x, layer.drive)).grad_fn
            if (own := self._stand_ins.get(id(layer.tensor("threshold")))) is not None:
                drive = drive - (own - own.detach()).to(drive.dtype)  # zero, with a slope
        post = layer.activate(self._audit.note(drive))
        with self._audit.paused(), torch.no_grad():
            call.record = layer.remember(x, drive, post, rules := self.rules_of(layer))
            if node is not None and not rules.reads_activity:  # else the record has a copy
                node.version = _host.version(x)
        # A replay needs the recorded drive, which an activation in place would overwrite.
        return post.clone() if self._replays and post is drive else post

    def run_trials(self, rnn: DilutedRNN, x: Tensor, advance: Callable[[Tensor], Any]) -> Tensor:
        def rates_of(inputs: Tensor) -> Tensor:
            rates, call.record = advance(inputs)
            return rates

        unknown: Any = None  # until the layer has run
        call = RecurrentCall(rnn, unknown, learns=self._learns(*rnn.projections))
        x = self._audit.admit(x)
        call.previous, earlier, depth = self._latest.get(rnn, (None, None, NO_CREDIT))
        with self._audit.paused():
            rates = self._cut(call, x, rates_of, earlier)
            node: Any = rates.grad_fn
        if node is not None:
            if call.record.previous is not None and depth > NO_CREDIT:
                node.depth = depth  # its steps are one call, also if a loop leads back to it
            self._latest[rnn] = call, rates, node.depth
        return self._audit.note(rates)

    def choose(self, drive: Tensor, choice: Choice) -> Tensor:
        drive = self._audit.admit(drive)
        with self._audit.paused():
            self.heads.append(Head(drive, chosen := choice.choose(drive), choice))
        return self._audit.note(chosen)

    def _cut(
        self,
        call: Call,
        x: Tensor,
        compute: Callable[[Tensor], Tensor],
        after: Tensor | None = None,
    ) -> Tensor:
        """Return ``compute(x)``. Credit visits the call that gave ``after`` later than this one."""
        place, below, learns = len(self.calls), self._depth(x, self._covered), call.learns
        self.calls.append(call)
        anchor = self._anchor if learns else None
        y = _Cut.apply(anchor if after is None else after, x, compute)
        if (node := y.grad_fn) is not None:
            node.calls, node.place, node.sends = self.calls, place, below > NO_CREDIT
            node.version = None
            node.depth = max(below, 0) + 1 if learns else below
        return y

    def _needs_credit(self, values: Tensor) -> bool:
        return values.requires_grad and self._depth(values, None, self._seen) > NO_CREDIT

    def _depth(
        self, values: Tensor, covered: set[int] | None = None, depths: dict[Any, int] | None = None
    ) -> int:
        """Return the most calls that learn on a way to a tensor, and note the last ones met."""
        depths = self._depths if depths is None else depths
        waiting = [] if values.grad_fn is None else [values.grad_fn]
        while waiting:
            if (node := waiting[-1]) in depths:
                waiting.pop()
            elif getattr(node, "calls", None) is self.calls:
                depths[node] = node.depth  # type: ignore[attr-defined]
                if covered is not None:
                    covered.add(node.place)  # type: ignore[attr-defined]
            elif id(getattr(node, "variable", None)) in self._learning:
                depths[node] = 0
            else:
                below = [each for each, _ in node.next_functions if each is not None]
                if unknown := [each for each in below if each not in depths]:
                    waiting += unknown
                else:
                    depths[node] = max((depths[each] for each in below), default=NO_CREDIT)
        return depths.get(values.grad_fn, NO_CREDIT)

    def propagate(
        self, credits: Mapping[int | End, Tensor], learn: Learn, send_back: SendBack | None
    ) -> dict[Gains, Tensor]:
        starts = {k: (k if isinstance(k, End) else self.heads[k]).values for k in credits}
        reached = {k: credit for k, credit in credits.items() if starts[k].requires_grad}
        if not reached:
            from_output = not any(isinstance(start, End) for start in credits)
            if from_output and any(call.learns for call in self.ends.above()):
                raise RuntimeError(
                    "credit cannot reach any layer from this output, as there is a detach(), an "
                    "argmax or another step without a slope on every way; end in th.Choice"
                )
            return {}

        outputs = [starts[place] for place in reached]
        token = _assigning.set((learn, send_back))
        try:
            # On one thread, since the layers read a context variable.
            with torch.inference_mode(False), torch.autograd.set_multithreading_enabled(False):
                _, *products = torch.autograd.grad(
                    outputs,
                    [self._anchor, *self._gains.values()],
                    [
                        credit.to(y.dtype)
                        for credit, y in zip(reached.values(), outputs, strict=True)
                    ],
                    retain_graph=True,
                    allow_unused=True,
                )
        except CheckpointError as error:
            raise RuntimeError(
                "credit cannot pass a plastic layer under gradient checkpointing, which would run "
                "it again outside its wrapper; switch checkpointing off"
            ) from error
        finally:
            _assigning.reset(token)
        return {
            each: sums for each, sums in zip(self._gains, products, strict=True) if sums is not None
        }

    def _repeat(self) -> Any:
        if not self._replays:
            raise RuntimeError("only a scheme that implements explore can replay a pass")
        with self._layer_calls:
            return self._again()

    def drive_again(self, layer: PlasticLayer, x: Tensor) -> Tensor:
        with self._layer_calls.paused():
            return layer.drive(x)


class _Cut(Function):
    """A call of a plastic layer, of which autograd sees nothing but the two ends."""

    @staticmethod
    def forward(ctx: Any, anchor: Tensor | None, x: Tensor, compute: Any) -> Tensor:
        ctx.set_materialize_grads(False)
        return compute(x.detach()).detach()

    @staticmethod
    def backward(ctx: Any, credit: Tensor | None) -> tuple[None, Tensor | None, None]:
        call: Call = ctx.calls[ctx.place]
        if isinstance(call, RecurrentCall):  # it is cut at its rates
            return None, call.relay(credit, partial(_answer, ctx, call)), None
        return None, None if credit is None else _answer(ctx, call, credit), None


def _answer(ctx: Any, call: Call, modulator: Tensor) -> Tensor | None:
    """Hand a call its modulator, and return the credit of its input."""
    if (assigning := _assigning.get()) is None:
        return _gradient(call, modulator) if ctx.needs_input_grad[1] else None
    if call.learns and ctx.version not in (None, _host.version(call.record.pre)):
        raise RuntimeError(
            f"the input of {call.layer.label} was changed in place after the layer had seen "
            "it, so it cannot learn from it; write x = x + layer(x), and not x += layer(x)"
        )
    learn, send_back = assigning
    learn(call, modulator)
    return send_back(call, modulator) if send_back and ctx.sends else None


def _gradient(call: Call, credit: Tensor) -> Tensor:
    """Return the true gradient of a call's input, for a user's own backward pass."""
    if call.recurrent:
        raise RuntimeError(
            "a gradient cannot pass a DilutedRNN inside a wrapper in training mode; train the "
            "part below it by a local rule, or take the layer out of the wrapper"
        )
    return call.send_back(credit, call.layer.weight)


class _Surrogate(Function):
    """The output of a module that credit passes by its registered function."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, module: nn.Module) -> Tensor:
        ctx.module, ctx.x, ctx.y = module, x.detach(), y
        return y.clone()

    @staticmethod
    def backward(ctx: Any, credit: Tensor) -> tuple[Tensor, None, None]:
        return through(ctx.module, ctx.x, ctx.y, credit), None, None


@contextmanager
def _surrogates(modules: Sequence[nn.Module], audit: Audit) -> Iterator[None]:
    """Hide the inside of these modules from autograd, and give it their functions instead."""
    inputs: list[Tensor] = []

    def before(module: nn.Module, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
        inputs.append(x := audit.admit(arguments[0]))
        hidden = x.detach().clone() if getattr(module, "inplace", False) else x.detach()
        return hidden, *arguments[1:]

    def after(module: nn.Module, arguments: tuple[Any, ...], y: Tensor) -> Tensor:
        with audit.paused():
            return audit.note(_Surrogate.apply(inputs.pop(), y.detach(), module))

    with ExitStack() as stack:
        for module in modules:
            stack.enter_context(module.register_forward_pre_hook(before))
            stack.enter_context(module.register_forward_hook(after, prepend=True))
        yield
