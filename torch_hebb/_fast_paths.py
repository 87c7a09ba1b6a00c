"""The allow-lists of fast paths, which make any option that is added later fall back by itself."""

from collections.abc import Sized

from torch import Tensor, nn


def _find_registries() -> list[str]:
    """Return where a module keeps its parameters, buffers and children.

    Reading these tables is ten times as fast as ``named_buffers`` and its like, which matters in a
    step of a tenth of a millisecond.
    """
    probe = nn.Module()
    probe.register_parameter("a", None)
    probe.register_buffer("b", None)
    probe.register_module("c", None)
    return [name for name, table in vars(probe).items() if isinstance(table, dict) and table]


_OF_EVERY_MODULE = frozenset(vars(nn.Module()))
_REGISTRIES = _find_registries()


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
        return sorted(
            name for name in _names(subject) - self.names if _used(getattr(subject, name))
        )

    def admits(self, subject: object) -> bool:
        """Return whether every attribute that is in use is on the list."""
        return not self.unsupported(subject)


def _names(subject: object) -> set[str]:
    own = vars(subject)
    registered = [own[table] for table in _REGISTRIES] if isinstance(subject, nn.Module) else ()
    return (own.keys() - _OF_EVERY_MODULE).union(*registered)


def _used(value: object) -> bool:
    if isinstance(value, Tensor):
        return True
    return len(value) > 0 if isinstance(value, Sized) else bool(value)
