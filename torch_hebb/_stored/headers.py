"""A module's header: plain values and the format version, as the bytes of their JSON in a tensor.

It is the module's extra state, so that a state dict holds only tensors.
"""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_hebb._stored import FORMAT_VERSION, Data, check_version

KEY = "_extra_state"


def pack(values: Mapping[str, Any]) -> Tensor:
    """Return the header that holds ``values``."""
    text = json.dumps({"format": FORMAT_VERSION, **values})
    return torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")


def unpack(packed: Tensor) -> Data:
    """Return the values of a header, once its ``"format"`` has been checked."""
    try:
        if packed.ndim != 1 or packed.nbytes > packed.untyped_storage().size():
            raise ValueError  # an expanded view could claim any length
        header = json.loads(bytes(packed.to(torch.uint8).tolist()))
        version = header["format"]
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"this state dict's {KEY} entry is damaged") from error
    check_version(version, "this state dict")
    return header


def version_of(state: Mapping[str, Any], prefix: str = "") -> int | None:
    """Return the format version of a module's entries in a state dict, if they have a header."""
    return unpack(state[prefix + KEY])["format"] if prefix + KEY in state else None
