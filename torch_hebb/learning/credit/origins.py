"""Where each tensor of a user's ``forward`` comes from, and which operations credit may pass.

A forward weight is a stored value between two different neurons. So a stored tensor may meet one
that gets credit only where each neuron has an entry of its own, as with a bias, a gain or a mask.
The operations that do so are listed here, and any other counts as a sum over synapses.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


SHIFTS = _names("add radd iadd sub rsub isub subtract where masked_fill")
SCALES = _names(
    "mul rmul imul multiply div idiv truediv itruediv divide true_divide addcmul addcdiv lerp"
)
ELEMENTWISE = (SHIFTS | SCALES) | _names(
    """rdiv rtruediv pow rpow ipow maximum minimum max min fmax fmin clamp clip clamp_min clamp_max
    remainder fmod mod copysign atan2 hypot logaddexp xlogy complex polar normal"""
)
"""Each entry of the result depends on the entries at its own place."""

NORMS = _names("layer_norm group_norm batch_norm instance_norm rms_norm prelu")
"""These take a gain or a bias for each neuron."""

COPIES = _names("neg clone contiguous to type type_as float double half bfloat16 dropout")
RESHAPES = _names(
    """view view_as reshape reshape_as flatten unflatten squeeze unsqueeze transpose permute movedim
    swapaxes swapdims t T mT getitem narrow select flip roll chunk split unbind"""
)
REPEATS = _names(
    """repeat tile expand expand_as broadcast_to repeat_interleave getitem index_select gather take
    take_along_dim embedding cat concat concatenate stack hstack vstack dstack column_stack"""
)
ROUTES = (REPEATS | RESHAPES) | _names(
    """setitem copy index_put index_add index_copy index_fill scatter scatter_add scatter_reduce
    masked_select masked_scatter pad_sequence grid_sample"""
)
"""These move entries about, and weigh none by a stored value."""

PICKS = REPEATS | _names("narrow select flip roll chunk split unbind")
"""These can bring the entries of different neurons to one place."""

MOST_TERMS = 2
"""A sum of more picked entries, each with its own stored factor, is a product. A rotation has 2."""

SUMS = _names(
    """sum nansum mean nanmean cumsum sum_to_size einsum avg_pool1d avg_pool2d avg_pool3d
    adaptive_avg_pool1d adaptive_avg_pool2d adaptive_avg_pool3d"""
)
"""Straight after a gain, these may complete a product with a vector of weights."""


class Kind(Enum):
    """What the values of a tensor are."""

    ACTIVITY = auto()  # from the input, or from a plastic layer
    MADE = auto()  # from nothing, as a range or noise is
    MIXED = auto()  # an activity with weights in it, such as a table of positions
    STORED = auto()  # there before the pass, or computed from what was


class Source(NamedTuple):
    """A stored tensor.

    Attributes:
        name: How a message names it.
        cure: What a message says to do about it.
        least: The fewest entries of it that can serve as gains. A row of a weight matrix cannot.
    """

    name: str
    cure: str
    least: float = 0


FIXED_MATRIX = (
    "put a fixed matrix into a plastic layer with plastic=False, pass an activity as an argument, "
    "or say how credit passes that module by th.register_feedback"
)
MADE_UP = Source("a matrix that forward makes up", FIXED_MATRIX)


class Term(NamedTuple):
    """A part of a stored tensor that has been multiplied into picked entries of an activity.

    Its place in memory and the sum of its values tell it from the other parts.
    """

    source: Source | None
    offset: int
    total: float


class Origin(NamedTuple):
    """What is known of a tensor.

    Attributes:
        kind: What its values are.
        source: The stored tensor that they come from, or that has been multiplied into them.
        gains: If it is an activity times stored gains, the number of the gain at each entry.
        repeated: Whether it holds the same entry of an activity at several places.
        picked: Whether it holds picked entries of an activity, or a part of a stored tensor.
        terms: The stored factors in it, as far as it may be a product that is written out.
    """

    kind: Kind
    source: Source | None = None
    gains: Tensor | None = None
    repeated: bool = False
    picked: bool = False
    terms: frozenset[Term] = frozenset()


ACTIVITY, MADE = Origin(Kind.ACTIVITY), Origin(Kind.MADE)


class Operand(NamedTuple):
    """A tensor that an operation reads, and whether credit is to reach it."""

    values: Tensor
    origin: Origin
    credited: bool = False


class Operation(NamedTuple):
    """One call of a function of torch.

    Attributes:
        name: Its name, without the underscores around it.
        operands: The tensors whose values it reads.
        again: Calls it with another tensor in the place of the first operand.
    """

    name: str
    operands: Sequence[Operand]
    again: Callable[[Tensor], Tensor]

    def crossed(self) -> Source | None:
        """Return the weights that credit would cross on its way to the operands, if any."""
        credited = [each for each in self.operands if each.credited and self.name not in ROUTES]
        return next(filter(None, map(self._crossed, credited)), None)

    def _crossed(self, operand: Operand) -> Source | None:
        for other in sorted(self.operands, key=_least, reverse=True):  # to name a weight first
            kind, source = other.origin[:2]
            if other is operand or kind is Kind.ACTIVITY:
                continue
            if self.name in ELEMENTWISE or self.name in NORMS:
                if kind is Kind.STORED and not self._is_one_to_one(operand, other):
                    return source
            elif other.values.is_floating_point() or other.values.is_complex():
                return source or MADE_UP
        terms, gains = self._terms(), operand.origin.gains
        adds_up = self.name in SUMS and len(self.operands) == 1
        joins = self.name in ELEMENTWISE and all(k.origin.terms < terms for k in self.operands)
        if len(terms) > MOST_TERMS and (adds_up or joins):
            return next(iter(terms)).source
        weighs = adds_up and gains is not None and self._mixes(gains)
        return operand.origin.source if weighs else None

    def _terms(self) -> frozenset[Term]:
        """Return the terms of the operands, with any that this operation makes."""
        terms = {term for each in self.operands for term in each.origin.terms}
        picked = any(each.credited and each.origin.picked for each in self.operands)
        if picked and self.name in SCALES:
            for values, origin, _ in self.operands:
                if origin.kind is Kind.STORED and origin.picked:
                    total = abs(values.detach().sum().item())
                    terms.add(Term(origin.source, int(values.storage_offset()), total))
        return frozenset(terms)

    def _is_one_to_one(self, operand: Operand, stored: Operand) -> bool:
        assert stored.origin.source is not None
        if self.name not in SHIFTS and _entries(stored.values) < stored.origin.source.least:
            return False
        return self.name in NORMS or not _fans_out(operand, stored.values)

    def _mixes(self, gains: Tensor) -> bool:
        """Return whether a sum takes in different gains: whether their numbers have a variance."""
        count, total, squares = (self.again(gains.double() ** power) for power in range(3))
        return not torch.allclose(count * squares, total * total, rtol=1e-12, atol=0)

    def origin_of(self, result: Tensor) -> Origin:
        """Return the origin of what the operation gave."""
        stored = [each for each in self.operands if each.origin.kind is Kind.STORED]
        active = [k for k in self.operands if k.origin.kind in (Kind.ACTIVITY, Kind.MIXED)]
        weights = max(stored, key=_least, default=None)
        if not active:
            if weights is None:
                return MADE
            is_part = weights.origin.picked or _entries(result) < _entries(weights.values)
            return weights.origin._replace(picked=is_part)
        if self.name in ELEMENTWISE:
            return self._of_elementwise(active, weights, result)._replace(terms=self._terms())
        if self.name in ROUTES:
            return self._of_route(active, result)._replace(terms=self._terms())
        return active[0].origin if self.name in COPIES else ACTIVITY

    def _of_elementwise(
        self, active: list[Operand], weights: Operand | None, result: Tensor
    ) -> Origin:
        if weights is not None and all(_fans_out(each, weights.values) for each in active):
            return weights.origin  # they are modulated, and are weights still
        mixed = next((each for each in active if each.origin.kind is Kind.MIXED), None)
        mixed = weights if weights is not None and _least(weights) else mixed
        origin = ACTIVITY if mixed is None else Origin(Kind.MIXED, mixed.origin.source)

        gains: Tensor | None
        scaled = [each.origin for each in active if each.origin.gains is not None]
        if self.name in SCALES and weights is not None and _entries(weights.values) > 1:
            source, gains = weights.origin.source, _numbered(weights.values)
        elif scaled and (
            self.name in SCALES or (self.name in SHIFTS and len(scaled) == len(active))
        ):
            source, gains = scaled[0].source, scaled[0].gains
        else:
            return origin._replace(repeated=all(each.origin.repeated for each in active))
        return Origin(origin.kind, source, gains if gains is None else gains.expand(result.shape))

    def _of_route(self, active: list[Operand], result: Tensor) -> Origin:
        moved = {id(k.values): k for k in self.operands if k.values.is_floating_point()}.values()
        held = [k for k in moved if k.origin.kind in (Kind.STORED, Kind.MIXED) and k.values.numel()]
        if not any(each.values.is_floating_point() for each in active):  # they only pick entries
            return held[0].origin if held else ACTIVITY
        repeated = any(each.origin.repeated for each in active) or (
            self.name in REPEATS and result.numel() > sum(each.values.numel() for each in moved)
        )
        picked = self.name in PICKS or any(each.origin.picked for each in active)
        _, source, gains, *_ = (held or active)[0].origin
        if gains is None or self.name not in RESHAPES or len(self.operands) > 1:
            gains = None
        elif self.name.startswith("view"):  # which an expanded tensor may not allow
            gains = gains.reshape(result.shape)
        elif not isinstance(gains := self.again(gains), Tensor):
            gains = None
        return Origin(Kind.MIXED if held else Kind.ACTIVITY, source, gains, repeated, picked)


def _least(stored: Operand) -> float:
    return 0 if stored.origin.source is None else stored.origin.source.least


def _extents(values: Tensor) -> list[int]:
    """Return a tensor's shape from the end, with 1 for each dimension that it is expanded along."""
    strides = values.stride() if values.layout is torch.strided else [1] * values.ndim
    return [size if step else 1 for size, step in zip(values.shape, strides, strict=True)][::-1]


def _entries(values: Tensor) -> int:
    return torch.Size(_extents(values)).numel()


def _numbered(values: Tensor) -> Tensor:
    return torch.arange(_entries(values), device=values.device).view(_extents(values)[::-1])


def _fans_out(activity: Operand, stored: Tensor) -> bool:
    """Return whether one entry of an activity meets several stored ones."""
    own, others = _extents(activity.values), _extents(stored)
    if activity.origin.repeated:  # along which dimension is not known
        return _entries(stored) > 1
    own += [1] * (len(others) - len(own))
    return any(mine == 1 and theirs > 1 for mine, theirs in zip(own, others, strict=False))
