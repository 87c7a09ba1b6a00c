"""What the host remembers of tensors, so that a step need not ask them or their device again."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar
from weakref import ref

import numpy as np
from torch import Tensor
from torch.nn import Parameter
from torch.utils.weak import WeakIdKeyDictionary

Answer = TypeVar("Answer")

_answers: Any = WeakIdKeyDictionary()


def version(values: Tensor) -> int | None:
    """Return a number that changes whenever torch writes to a tensor, if torch keeps one."""
    return None if values.is_inference() else values._version


def known(values: Tensor, question: Callable[[Tensor], Answer]) -> Answer:
    """Return ``question(values)``. Off the CPU it is asked again only after a write."""
    if values.is_cpu or (now := version(values)) is None:
        return question(values)
    then, answers = _answers.get(values, (None, {}))
    if then != now:
        _answers[values] = now, (answers := {})
    if question not in answers:
        answers[question] = question(values)
    return answers[question]


def next_seed(counter: Tensor) -> int:
    """Advance a random state, and return a seed for one round of draws.

    The state is a counter in a buffer, so it is saved, copied and moved like any other.
    """
    seed = known(counter, int) + 1
    counter.fill_(seed)
    if not counter.is_cpu:
        _answers[counter] = version(counter), {int: seed}
    return seed


class _View(NamedTuple):
    address: int
    array: np.ndarray
    form: tuple[tuple[int, ...], str]
    watcher: object  # which drops the view along with its tensor


_views: dict[int, _View] = {}


def array(values: Tensor, shape: tuple[int, ...] | None = None, code: str = "f") -> Any:
    """Return the memory of a long-lived tensor as an array, or None if it has gaps or is elsewhere.

    The view is made once, since ``numpy()`` takes as long as a small layer's arithmetic. Given a
    ``shape``, it is also None unless it has that, and the NumPy type ``code``.
    """
    if (found := _views.get(key := id(values))) is None or found.address != values.data_ptr():
        _views.pop(key, None)
        plain = type(values) is Tensor or Parameter in type(values).__mro__
        if not (plain and values.is_cpu and values.is_contiguous()):
            return None
        try:
            view = values.detach().numpy()
        except (RuntimeError, TypeError):  # a type that NumPy lacks, or a tensor of torch.func
            return None
        watcher = ref(values, partial(_views.pop, key))
        found = _views[key] = _View(values.data_ptr(), view, (view.shape, view.dtype.char), watcher)
    return found.array if shape is None or found.form == (shape, code) else None
