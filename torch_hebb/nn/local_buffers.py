"""Buffers that stay out of a model's ``buffers()``."""

from collections.abc import Callable, Iterator
from typing import Any, Self

from torch import Tensor, nn

from torch_hebb._stored import Pickled


class LocalBuffers(Pickled, nn.Module):
    """A module whose buffers are saved and moved as usual, but are not among its parent's.

    DDP overwrites all of a model's ``buffers()`` with those of the first process, and weight
    averaging pairs them with those of an early copy. Neither suits state that belongs to one
    process, or that comes into being with the first update. So it is kept in a module that is no
    child.
    """

    _store: nn.Module

    def __init__(self) -> None:
        super().__init__()
        vars(self)["_store"] = nn.Module()

    def __getattr__(self, name: str) -> Any:
        if (store := vars(self).get("_store")) is not None and name in store._buffers:
            return store._buffers[name]
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if (store := vars(self).get("_store")) is not None and name in store._buffers:
            setattr(store, name, value)
        else:
            super().__setattr__(name, value)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        self._store.register_buffer(name, tensor, persistent)

    def get_buffer(self, target: str) -> Tensor:
        return self._store.get_buffer(target)

    def named_buffers(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, Tensor]]:
        return self._store.named_buffers(*args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._store._apply(fn)
        return self

    def _save_to_state_dict(self, *args: Any) -> None:
        self._store._save_to_state_dict(*args)

    def _load_from_state_dict(self, *args: Any) -> None:
        self._store._load_from_state_dict(*args)
