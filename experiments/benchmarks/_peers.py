"""Other libraries, which are an optional extra."""

import importlib
from importlib import metadata
from types import ModuleType


class MissingPeer(Exception):
    """A peer cannot be imported, so its rows are left out."""


def peer(module: str) -> ModuleType:
    """Import a peer's module, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingPeer(
            f"{module.partition('.')[0]}: not measured ({error}); "
            "install it with pip install -e '.[benchmarks]'"
        ) from error


def named(package: str) -> str:
    """Return the name and version of an installed peer."""
    return f"{package} {metadata.version(package)}"
