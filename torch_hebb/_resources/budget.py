"""Limits on the memory that a network described by someone else's file may take.

A config can ask for memory in countless ways: a layer's width, a padding, an image size. Rather
than list them, each torch call is first made on the meta device, where tensors have shapes but no
numbers, and is refused if its result would be too large.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_hebb._resources import memory_limit

SPARE_BYTES, GROWTH = 2**26, 64
"""A file's budget is this many bytes, plus this many times its size."""

BYTES_PER_CALL = 2**11
"""What any call counts for while a model is built, which stops a million tiny layers too."""


class OverBudgetError(MemoryError):
    """A file asks for more memory than one of its size may."""


class Budget:
    """The memory granted to a file of ``file_size`` bytes. A refusal ends with ``advice``."""

    def __init__(self, file_size: int, advice: str) -> None:
        self.limit = SPARE_BYTES + GROWTH * file_size
        self._spent = 0.0
        self._refusal = (
            f"this file of {file_size / 1e6:,.2f} MB asks for more than its limit of "
            f"{self.limit / 1e6:,.0f} MB of memory; {advice}"
        )

    @contextmanager
    def in_total(self) -> Iterator[None]:
        """Limit the sum of all tensors that the block makes."""
        self._spent = 0.0
        with memory_limit(self._check), _Foresight(self.spend):
            yield

    def spend(self, size: float) -> None:
        """Count bytes towards the total, such as those that NumPy is about to take."""
        self._spent += size + BYTES_PER_CALL
        self._check(self._spent)

    @contextmanager
    def for_each_tensor(self, model: nn.Module) -> Iterator[None]:
        """Limit each tensor, and run a batch in parts if it is too large for ``model.network``."""
        network = getattr(model, "network", model)
        forward = network.forward

        def in_parts(batch: Any, *args: Any, **kwargs: Any) -> Any:
            try:
                return forward(batch, *args, **kwargs)
            except OverBudgetError:
                if args or kwargs or not isinstance(batch, Tensor) or len(batch) < 2:
                    raise
            return torch.cat([in_parts(half) for half in batch.chunk(2)])

        network.forward = in_parts
        try:
            with memory_limit(self._check), _Foresight(self._check):
                yield
        finally:
            del network.forward

    def _check(self, size: float) -> None:
        if not size <= self.limit:  # NaN too
            raise OverBudgetError(self._refusal)


class _Foresight(TorchFunctionMode):
    """Tells ``charge`` how many bytes each torch call will allocate, before it is made."""

    def __init__(self, charge: Callable[[float], None]) -> None:
        super().__init__()
        self._charge = charge
        self._known: dict[tuple[Any, str], int] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if name == "__deepcopy__":  # its memo holds objects that are only half built
            self._charge(args[0].nbytes)
        # Attributes and in-place methods allocate nothing new.
        elif name not in ("__get__", "__set__") and (name.endswith("__") or not name.endswith("_")):
            key = func, repr(_replace((args, kwargs), lambda each: (each.shape, each.dtype)))
            if key not in self._known:
                self._known[key] = _allocated(func, args, kwargs)
            self._charge(self._known[key])
        return func(*args, **kwargs)


def _allocated(func: Any, args: Any, kwargs: dict[str, Any]) -> int:
    """Return the bytes of a call's new tensors, or 0 if their shapes depend on numbers."""
    seen, total = [], 0

    def stand_in(tensor: Tensor) -> Tensor:
        empty = torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype)
        seen.append(empty.untyped_storage())
        return empty

    def count(tensor: Tensor) -> None:
        nonlocal total
        if all(tensor.untyped_storage() is not storage for storage in seen):
            total += tensor.nbytes

    options = {key: "meta" if key == "device" else value for key, value in kwargs.items()}
    options.pop("generator", None)
    try:
        with torch.device("meta"), warnings.catch_warnings(action="ignore"):
            _replace(func(*_replace(args, stand_in), **_replace(options, stand_in)), count)
    except Exception:  # the real call raises whatever is the caller's fault
        return 0
    return total


def _replace(value: Any, function: Callable[[Tensor], Any]) -> Any:
    """Apply ``function`` to the tensors in nested lists, tuples and dicts."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, dict):
        return {key: _replace(item, function) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_replace(item, function) for item in value]
        return items if isinstance(value, list) else tuple(items)
    return value
