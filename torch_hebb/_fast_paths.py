"""The allow-lists of fast paths, which make any option that is added later fall back by itself."""

from collections.abc import Iterator, Sized

from torch import Tensor, nn

_OF_EVERY_MODULE = frozenset(vars(nn.Module()))


class AllowList:
    """The attributes of a layer, or of its synapses, that a fast path knows how to honour.

    An attribute is in use unless it is None, False, zero or empty. Nobody has to register a new
    option here: while it is in use and not listed, the fast path does not apply.

    Example:
        >>> from types import SimpleNamespace
        >>> supported = AllowList("weight", "mask")
        >>> supported.admits(SimpleNamespace(weight=1.0, noise=0.0, bounds=None))
        True
        >>> supported.unsupported(SimpleNamespace(weight=1.0, noise=0.1))
        ['noise']
    """

    def __init__(self, *names: str) -> None:
        self.names = frozenset(names)

    def __or__(self, other: "AllowList") -> "AllowList":
        return AllowList(*self.names, *other.names)

    def unsupported(self, subject: object) -> list[str]:
        """Return the names of the attributes that are in use and not on the list."""
        return [
            name for name, value in _attributes(subject) if name not in self.names and _used(value)
        ]

    def admits(self, subject: object) -> bool:
        """Return whether every attribute that is in use is on the list."""
        return not self.unsupported(subject)


def _attributes(subject: object) -> Iterator[tuple[str, object]]:
    yield from (item for item in vars(subject).items() if item[0] not in _OF_EVERY_MODULE)
    if isinstance(subject, nn.Module):
        yield from subject.named_parameters(recurse=False, remove_duplicate=False)
        yield from subject.named_buffers(recurse=False, remove_duplicate=False)
        yield from subject.named_children()


def _used(value: object) -> bool:
    if isinstance(value, Tensor):
        return True
    return len(value) > 0 if isinstance(value, Sized) else bool(value)
