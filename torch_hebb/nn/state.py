"""What a layer's state dict holds besides fixed tensors, and the checks before it loads."""

import json
from collections.abc import Mapping
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torch_hebb._files import FORMAT_VERSION, check_version
from torch_hebb.rules.base import Rule
from torch_hebb.rules.description import describe, rebuild


class Stored(Protocol):
    """What saving and loading need of a layer."""

    shape: tuple[int, ...]
    sparse: bool
    weight: nn.Parameter
    plastic: Tensor
    columns: Tensor
    cost: Tensor | None

    def set_feedback(self, weights: Tensor) -> None: ...

    @property
    def label(self) -> str: ...

    @property
    def rules(self) -> dict[str, Rule | None]: ...


TRACES = ("hebbian_traces", "anti_hebbian_traces", "normalizer_traces")
"""The submodules of a layer whose buffers come and go."""


class Traces(nn.Module):
    """A rule's per-neuron state. The buffers come into being when they are first written."""

    def __len__(self) -> int:
        return len(self.read())

    def read(self) -> dict[str, Tensor]:
        return dict(self.named_buffers(remove_duplicate=False))

    def write(self, traces: Mapping[str, Tensor]) -> None:
        for name in self.read():
            delattr(self, name)
        for name, trace in traces.items():
            self.register_buffer(name, trace)


def pack(layer: Stored) -> Tensor:
    """Format version, shape and rules, as JSON in bytes, so a state dict holds only tensors."""
    header = {
        "format": FORMAT_VERSION,
        "shape": layer.shape,
        "sparse": layer.sparse,
        "rules": {slot: describe(rule) for slot, rule in layer.rules.items()},
    }
    return torch.tensor(list(json.dumps(header).encode()), dtype=torch.uint8, device="cpu")


def stored_rules(layer: Stored, packed: Tensor) -> list[Rule | None]:
    """The rules that :func:`pack` stored, in the order of ``layer.rules``."""
    stored = unpack(packed)["rules"]
    return [rebuild(stored[slot], rule) for slot, rule in layer.rules.items()]


def prepare(layer: Stored, state_dict: Mapping[str, Any], prefix: str) -> None:
    """Refuse a state that does not fit before any of it loads, then make room for it."""
    own = {
        key.removeprefix(prefix): value
        for key, value in state_dict.items()
        if key.startswith(prefix)
    }
    if "_extra_state" not in own:  # a partial state, such as another module's weight
        return
    _check_fit(layer, unpack(own["_extra_state"]))
    device = own["weight"].device if layer.weight.is_meta else layer.weight.device

    def room_for(stored: Tensor) -> Tensor:
        dtype = layer.weight.dtype if stored.is_floating_point() else stored.dtype
        return torch.empty(stored.shape, device=device, dtype=dtype)

    def room_for_trace(stored: Tensor) -> Tensor:
        room = room_for(stored)
        return room.float() if room.is_floating_point() and room.dtype.itemsize < 4 else room

    if layer.sparse:  # other wiring has another number of synapses
        _check_rows(layer, own)
        if own["weight"].shape != layer.weight.shape:
            layer.weight.data = room_for(own["weight"])
            layer.plastic, layer.columns = room_for(own["plastic"]), room_for(own["columns"])
    layer.cost = room_for(own["cost"]) if "cost" in own else None
    if "feedback" in own:
        layer.set_feedback(room_for(own["feedback"]))
    for name in TRACES:
        stored = {key.partition(".")[2]: own[key] for key in own if key.startswith(f"{name}.")}
        getattr(layer, name).write({key: room_for_trace(value) for key, value in stored.items()})


def unpack(packed: Tensor) -> dict[str, Any]:
    """The header that :func:`pack` wrote, once its format version has been checked."""
    try:
        header = json.loads(bytes(packed.to(torch.uint8).tolist()))
        version = header["format"]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError("this state dict's _extra_state entry is damaged") from error
    check_version(version, "this state dict")
    return header


def _check_fit(layer: Stored, header: Mapping[str, Any]) -> None:
    if tuple(header["shape"]) != layer.shape:
        raise RuntimeError(
            f"size mismatch: the state is for a layer of shape {tuple(header['shape'])}, not "
            f"for {layer.label}; build the layer with the sizes that it was saved with"
        )
    if header["sparse"] != layer.sparse:
        raise RuntimeError(
            f"the state is from a layer with sparse={header['sparse']}; load it into one, and "
            "convert that with to_dense() or to_sparse()"
        )


def _check_rows(layer: Stored, own: Mapping[str, Tensor]) -> None:
    """Compiled loops index without bounds checks, so indices from a file must be sound."""
    pointers, columns = own["row_pointers"], own["columns"]
    flat = (columns.numel(),)
    sound = (
        pointers.shape == (layer.shape[0] + 1,)
        and pointers.dtype == columns.dtype == torch.int32
        and all(
            own[name].shape == flat
            for name in ("columns", "weight", "plastic", "cost")
            if name in own
        )
        and (pointers[0] == 0 and pointers[-1] == flat[0] and pointers.min() >= 0)
        and (pointers.diff() >= 0).all()
        and (flat[0] == 0 or 0 <= columns.min() <= columns.max() < layer.shape[1])
    )
    if not sound:
        raise ValueError(f"the sparse indices stored for {layer.label} are damaged")
