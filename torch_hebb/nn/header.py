"""The entry of a layer's state dict that holds its format version, its shape and its rules."""

from typing import Any

from torch import Tensor

from torch_hebb._stored import headers
from torch_hebb.plasticity.rules import SLOTS, Rules
from torch_hebb.rules.base import Rule
from torch_hebb.rules.description import describe, rebuild


def header_of(shape: tuple[int, ...], sparse: bool, rules: Rules, pretrained: bool) -> Tensor:
    """Return the header of a layer."""
    marks = {"pretrained": True} if pretrained else {}
    return headers.pack({"shape": shape, "sparse": sparse, "rules": described(rules), **marks})


def described(rules: Rules) -> dict[str, Any]:
    """Return a layer's two rules as plain values."""
    return {slot: describe(getattr(rules, slot)) for slot in SLOTS}


def stored_rules(header: dict[str, Any], current: Rules, label: str) -> list[Rule | None]:
    """Return the Hebbian and the anti-Hebbian rule of a header, or refuse them as damaged."""
    try:
        return [rebuild(header["rules"][slot], getattr(current, slot)) for slot in SLOTS]
    except Warning:
        raise
    except Exception as error:  # a rule's constructor may raise any type
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"the {headers.KEY} entry for {label} is damaged: {reason}") from error


def check_fit(header: dict[str, Any], shape: tuple[int, ...], sparse: bool, label: str) -> None:
    """Refuse the header of another kind of layer."""
    if not (isinstance(header.get("shape"), list) and "sparse" in header):
        raise ValueError(f"the {headers.KEY} entry for {label} is damaged: its shape is missing")
    if tuple(header["shape"]) != shape:
        raise RuntimeError(
            f"size mismatch: the state is for a layer of shape {tuple(header['shape'])}, not for "
            f"{label}; build the layer with the sizes that it was saved with"
        )
    if header["sparse"] != sparse:
        raise RuntimeError(
            f"the state is from a layer with sparse={header['sparse']}; load it into one, and "
            "convert that with to_dense() or to_sparse()"
        )


def names_own_class(value: object) -> bool:
    """Return whether a header, or a part of one, names a rule or a transform of the user's."""
    if isinstance(value, dict):
        own = not str(value.get("module", "torch_hebb")).startswith("torch_hebb")
        return own or names_own_class(list(value.values()))
    return isinstance(value, list) and any(map(names_own_class, value))
