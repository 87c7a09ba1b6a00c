"""The versions of stored data, and the one chain of migrations between them.

Only this package knows what earlier releases wrote. ``steps`` lists the migrations, ``names`` finds
the classes that have moved, and ``headers`` keeps the version in a state dict. This file imports no
torch, as every ``import torch_hebb`` runs it.
"""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

FORMAT_VERSION = 4
"""The version of all that is stored now. Every earlier one must stay readable."""

VERSION_KEY = "torch_hebb_format"

Data = dict[str, Any]


def check_version(version: object, source: str) -> int:
    """Return a format version, unless it is one that this release does not know."""
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{source} has no valid format version, got {version!r}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, but this torch_hebb reads up to version "
            f"{FORMAT_VERSION}; it was written by a newer release, so upgrade torch_hebb"
        )
    return version


def migrate(kind: str, data: Mapping[str, Any], version: int | None) -> Data:
    """Return stored data in today's format.

    Args:
        kind: Its key in ``steps.STEPS``.
        data: What was stored. It is not changed.
        version: Its format version. Data that has none goes through every step.
    """
    result = dict(data)
    for earlier in range(version or 1, FORMAT_VERSION):
        steps = import_module("torch_hebb._stored.steps").STEPS.get(kind, {})
        if earlier in steps:
            result = steps[earlier](result)
    return result


class Pickled:
    """A mixin that stamps a pickle with the format version, and migrates one that is older.

    It comes first among the bases. The name of each of the library's classes in an object's
    ancestry is a kind of data, and the steps of a base run before those of its subclasses.
    """

    def __getstate__(self) -> Data:
        attributes: Any = super().__getstate__() or {}
        return {**attributes, VERSION_KEY: FORMAT_VERSION}

    def __setstate__(self, stored: Data) -> None:
        attributes = dict(stored)
        if (version := attributes.pop(VERSION_KEY, None)) is not None:
            check_version(version, f"this pickled {type(self).__name__}")
        for base in reversed(type(self).__mro__):
            if base.__module__.startswith("torch_hebb."):
                attributes = migrate(base.__name__, attributes, version)
        getattr(super(), "__setstate__", vars(self).update)(attributes)
