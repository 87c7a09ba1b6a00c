"""One update of a layer in each step of the loop, from its rules' own factors and transforms."""

from functools import partial
from typing import Any, NamedTuple, NoReturn, Protocol

import torch
from torch import Tensor

from torch_hebb.loop.instructions import ADD, CONFINE, SCALE, Conduct, Find, Move, Product
from torch_hebb.loop.matrices import BySource
from torch_hebb.loop.program import FOREVER, Program, Writes
from torch_hebb.loop.tracing import Uncompilable, node_of
from torch_hebb.loop.transforms import Transforming
from torch_hebb.plasticity import plan
from torch_hebb.plasticity.rules import Leaf, Rules
from torch_hebb.rules.base import Activity
from torch_hebb.synapses.request import LARGEST_CHANGE
from torch_hebb.synapses.write import DivergenceError


class Layer(plan.Layer, Protocol):
    """What the loop needs of a layer."""

    @property
    def rules(self) -> Rules: ...

    @property
    def firing_level(self) -> float: ...

    @property
    def winner_share(self) -> float | None: ...


class _Term(NamedTuple):
    branch: int
    action: int
    post: Tensor
    pre: Tensor


class Learning:
    """Appends a layer's update to a program, and holds what it has learnt until ``commit``.

    A factor of zero changes nothing, so work on the synapses follows the spikes.

    Args:
        program: The program.
        layer: The layer.
        rows: The leaves that take part, each with a number or a buffer of one as its modulator.
        weights: The working copy of its weights.
        pre: The buffer of its input.
        post: That of its neurons' states.
        dt: The length of a step, if it is known.
        potential: That of its potentials. By default they are worked out if a rule reads them.

    Attributes:
        constants: The buffers of the layer's thresholds and of its ``active_inputs``.
    """

    def __init__(
        self,
        program: Program,
        layer: Layer,
        rows: plan.Rows,
        weights: BySource,
        pre: Tensor,
        post: Tensor,
        dt: float | None = None,
        potential: Tensor | None = None,
    ) -> None:
        self._program, self._layer, self._rows, self._weights = program, layer, rows, weights
        self._pre, self._post, self._dt, self._synapses = pre, post, dt, layer.synapses
        if self._synapses.noise:
            raise Uncompilable(f"{self._synapses.label} has noise")
        self._potential = self._conducted() if potential is None else potential
        self.constants = [
            program.buffer(layer.tensor(name)) for name in ("threshold", "active_inputs")
        ]
        self._traces: dict[str, dict[str, tuple[Tensor, torch.Size]]] = {}
        self._states: dict[str, dict[str, Tensor]] = {}
        self._factors: dict[tuple[str, int, str], Tensor] = {}
        self._terms: dict[tuple[str, int, int], _Term] = {}
        for leaf, modulator in rows:
            self._add_factors(leaf, modulator)
        movable = self._synapses.movable().view(torch.uint8)
        self._plastic = (
            None if movable.numel() and movable.min() else weights.take(movable, torch.uint8)
        )
        self._limits = [
            program.buffer(side.expand(len(pre))) for side in self._synapses.limits_of_inputs()
        ]
        if self._is_simple():
            self._write_directly()
        else:
            self._write_through_transforms()

    def factors(self) -> list[tuple[Tensor, Tensor]]:
        """Return the buffers of each term's two factors. The first includes the rate."""
        return [(term.post, term.pre) for term in self._terms.values() if term.action == ADD]

    def _conducted(self) -> Tensor:
        program, size = self._program, len(self._post)
        potential, events = program.buffer(size), program.events(len(self._pre))
        program.add_if_read(
            potential,
            Move(potential, program.buffer(size), size, 0, 0),
            Find(self._pre, events),
            Conduct(potential, None, events, 0, self._weights.matrix, 1.0),
        )
        return potential

    def _is_simple(self) -> bool:
        """Return whether the terms can be added to the weights one after the other."""
        synapses = self._synapses
        return (
            not any(leaf.transformed for leaf, _ in self._rows)
            and synapses.cost is synapses.lower_bound is synapses.upper_bound is None
            and sum(term.action == SCALE for term in self._terms.values()) < 2
            and (not synapses.is_limited or self._is_confined())
        )

    def _is_confined(self) -> bool:
        synapses, weight = self._synapses, self._synapses.weight.detach()
        if synapses.signs is None and weight.numel():
            (least, most), (lowest, highest) = weight.aminmax(), synapses.limits()
            if lowest <= least and most <= highest:
                return True
        return not ((synapses.confine(weight.clone()) != weight) & synapses.movable()).any()

    def _add_factors(self, leaf: Leaf, modulator: float | Tensor) -> None:
        """A rule without traces yet takes its first step by other code than the later ones."""
        assign = self._program.assign
        kept = self._layer.states.get(leaf.key, {}) if leaf.rule.keeps_traces else {}
        self._traces[leaf.key] = {k: (self._program.buffer(v), v.shape) for k, v in kept.items()}
        if fresh := leaf.rule.keeps_traces and not kept:
            assign(leaf.rule, partial(self._of_leaf, leaf, modulator, fresh=True), steps=range(1))
            first = dict(self._terms)
        assign(leaf.rule, partial(self._of_leaf, leaf, modulator), steps=range(int(fresh), FOREVER))
        if fresh and list(map(_identity, first.values())) != list(
            map(_identity, self._terms.values())
        ):
            raise Uncompilable(f"{type(leaf.rule).__name__} has other terms at its first step")

    def _of_leaf(self, leaf: Leaf, modulator: float | Tensor, *, fresh: bool = False) -> Writes:
        """Return a rule's factors and its next traces."""
        symbol, rule, traces = self._program.symbol, leaf.rule, self._traces[leaf.key]
        sides = {"pre": self._pre, "post": self._post, "potential": self._potential}
        threshold, divisor = (symbol(buffer, buffer.shape) for buffer in self.constants)
        activity = Activity(
            **{name: symbol(buffer, (1, len(buffer))) for name, buffer in sides.items()},  # type: ignore[arg-type]
            threshold=threshold,
            plastic_sum=_not_local,
            firing_level=self._layer.firing_level,
            winner_share=self._layer.winner_share,
            traces={} if fresh else {name: symbol(*each) for name, each in traces.items()},
            dt=self._dt,
        )
        advanced = rule.next_traces(activity) if rule.keeps_traces else {}
        if fresh and not traces:
            traces |= {
                k: (self._program.buffer(v.numel(), v.dtype), v.shape) for k, v in advanced.items()
            }
        if advanced and {k: v.shape for k, v in advanced.items()} != {
            k: v[1] for k, v in traces.items()
        }:
            raise Uncompilable("its traces change their names or shapes")
        writes: list[tuple[Tensor, Tensor | float]] = [
            (traces[k][0], v) for k, v in advanced.items()
        ]

        def written(place: int, side: str, factor: Any, like: Tensor) -> Tensor:
            if node_of(factor).values is like:
                return like
            if (key := (leaf.key, place, side)) not in self._factors:
                self._factors[key] = self._program.buffer(len(like))
            writes.append((self._factors[key], factor))
            return self._factors[key]

        gain: Any = symbol(modulator, ()) if isinstance(modulator, Tensor) else modulator
        gain = rule.rate if leaf.deferred else gain * float(rule.rate)
        divisor = divisor if rule.scaled else divisor.new_ones(())
        for place, term in enumerate(plan.terms_of(rule, activity)):
            if term.lateral is not None or (
                term.bias is not None and self._synapses.threshold is not None
            ):
                raise Uncompilable("it reads other neurons' weights, or changes the thresholds")
            post = written(place, "post", term.post * gain / divisor, self._post)
            pre = written(place, "pre", term.pre, self._pre)
            self._terms[leaf.key, place, ADD] = _Term(leaf.branch, ADD, post, pre)
            if term.decay is not None:
                decay = written(place, "decay", -term.decay * gain / divisor, self._post)
                ones = written(place, "ones", 1.0, self._pre)
                self._terms[leaf.key, place, SCALE] = _Term(leaf.branch, SCALE, decay, ones)
        return writes

    def _product(self, term: _Term, target: Tensor, marks: Tensor | None = None) -> Product:
        program, matrix = self._program, self._weights.matrix
        notes = program.buffer(2, torch.int64)
        scratch = program.events(max(matrix.sources, matrix.targets))
        sides, (lowest, highest) = (term.post, term.pre), self._limits
        return Product(
            term.action,
            target,
            *sides,
            matrix,
            self._plastic,
            lowest,
            highest,
            marks,
            notes,
            scratch,
        )

    def _write_directly(self) -> None:
        # A decay is one of the old weights, and limits act on the sum of all terms.
        terms = sorted(self._terms.values(), key=lambda term: term.action != SCALE)
        products = [self._product(term, self._weights.matrix.weights) for term in terms]
        if self._synapses.is_limited:
            products += [each._replace(action=CONFINE) for each in products]
        for product in products:
            self._program.add(product)

    def _write_through_transforms(self) -> None:
        program, shown = self._program, {}
        if signals := [modulator for leaf, modulator in self._rows if leaf.deferred]:
            if self._dt is None:
                raise Uncompilable("the length of a step is not known")
            given = {"signal": signals[0], "seconds": self._dt}
            shown = {
                name: program.symbol(each, ())
                if isinstance(each, Tensor)
                else self._pre.new_tensor(each)
                for name, each in given.items()
            }
        branches = [leaf.branch for leaf, _ in self._rows]
        transforming = Transforming(program, self._layer, self._weights, branches, shown)
        for term in self._terms.values():
            program.add(self._product(term, transforming.sums[term.branch], transforming.marks))
        transforming.add(self._layer.rules)
        self._states = transforming.states

    def check(self) -> None:
        """Refuse weights that have run away."""
        if not self._weights.largest() < LARGEST_CHANGE:
            raise DivergenceError.of(self._rows[0][0].rule, self._synapses)

    def commit(self) -> None:
        """Hand the weights, the traces and the transforms' states to the layer."""
        layer, give = self._layer, self._weights.give
        self._synapses.weight.detach().copy_(give(self._weights.matrix.weights))
        for key, traces in self._traces.items():
            if traces:
                layer.states[key] = {k: buffer.view(shape) for k, (buffer, shape) in traces.items()}
        for key, state in self._states.items():
            if state:
                layer.states[key] = {name: give(buffer) for name, buffer in state.items()}


def _identity(term: _Term) -> tuple[int, int]:
    return id(term.post), id(term.pre)


def _not_local(values: Tensor) -> NoReturn:
    raise Uncompilable("it sums over a neuron's synapses")
