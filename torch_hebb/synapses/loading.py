"""The checks of a layer's stored tensors, all of which pass before any is loaded."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_hebb._files.tensors import as_stored_type, check_stored, is_finite
from torch_hebb.synapses.base import PER_SYNAPSE, Synapses

POSITIVE = ("cost", "active_inputs")


def checked_tensors(
    given: Mapping[str, Any], own: Mapping[str, Tensor], weight: Tensor, prefix: str, label: str
) -> dict[str, Tensor]:
    """Return the entries that a layer has a place for, checked and in types that it can take.

    Args:
        given: The stored entries.
        own: The layer's tensors. It may gain any other that has a value for each synapse.
        weight: Its weight.
        prefix: Its name in the state dict.
        label: How messages name it.
    """
    synapses: tuple[int, ...] = weight.shape
    if "columns" in own and "columns" in given:
        synapses = (check_stored(f"{prefix}columns", given["columns"]).numel(),)
    checked, storages = {}, set()
    for name, stored in given.items():
        if (like := own.get(name, weight if name in PER_SYNAPSE[1:] else None)) is None:
            continue  # torch reports it as unexpected
        what = f"{prefix}{name} of {label}"
        tensor = check_stored(what, stored, synapses if _is_per_synapse(name) else like.shape)
        if like.is_floating_point():
            tensor = tensor if tensor.is_floating_point() else tensor.to(like.dtype)
            _check_values(name, what, tensor, like.dtype, given.get("mask", own.get("mask")))
        else:
            tensor = as_stored_type(what, tensor, like.dtype)
        # With assign=True the layer keeps these very tensors, and writes to each.
        memory = tensor.untyped_storage()
        if memory.data_ptr() in storages or tensor.nbytes > memory.size():
            tensor = tensor.clone(memory_format=torch.contiguous_format)
        storages.add(memory.data_ptr())
        checked[name] = tensor
    return checked


def _is_per_synapse(name: str) -> bool:
    return name in PER_SYNAPSE or name == "columns"


def _check_values(name: str, what: str, values: Tensor, dtype: torch.dtype, mask: Any) -> None:
    def sound(some: Tensor) -> bool:
        if "bound" in name:  # an infinite bound is none
            return not some.isnan().any()
        positive = name not in POSITIVE or bool((some.to(dtype) > 0).all())
        return positive and is_finite(some, dtype)

    if values.is_meta or sound(values):
        return
    masked = name in PER_SYNAPSE and isinstance(mask, Tensor) and mask.shape == values.shape
    if not (masked and not mask.is_meta and sound(values[mask.bool().to(values.device)])):
        wanted = "positive and finite" if name in POSITIVE else "finite"
        raise ValueError(f"the stored {what} is damaged: its values must be {wanted} in {dtype}")


def check_indices(tensors: Mapping[str, Tensor], inputs: int, label: str) -> None:
    """Compiled loops index without bounds checks, so the indices after loading must be sound."""
    pointers, columns = tensors["row_pointers"], tensors["columns"]
    count = len(columns)
    if lacking := [name for name in PER_SYNAPSE if len(tensors.get(name, columns)) != count]:
        raise RuntimeError(
            f"size mismatch: the state gives {label} {count} synapses, but lacks their "
            f"{', '.join(lacking)}; load a whole state, into a layer that has no such buffer"
        )
    pointers = pointers.to(columns.device)
    sound = pointers[0] == 0 and pointers[-1] == count and (pointers[1:] >= pointers[:-1]).all()
    if sound and count:
        rising = torch.ones(count + 1, dtype=torch.bool, device=columns.device)
        torch.gt(columns[1:], columns[:-1], out=rising[1:-1])
        rising[pointers.long()] = True  # each row starts anew
        sound = rising.all() and columns.min() >= 0 and columns.max() < inputs
    if not sound:
        raise ValueError(f"the sparse indices stored for {label} are damaged")


def check_signs(tensors: Mapping[str, Tensor], synapses: Synapses) -> None:
    """Refuse weights that come without signs, and break those of the layer."""
    excitatory = tensors["excitatory"]
    weight = tensors["weight"].to(excitatory.device)
    if "columns" in tensors:
        excitatory = excitatory[tensors["columns"].to(weight.device)]
    else:
        excitatory = synapses.broadcast_inputs(excitatory)
        weight = weight.where(tensors["mask"].to(weight.device), 0)
    if count := int(torch.where(excitatory, weight < 0, weight > 0).sum()):
        raise ValueError(
            f"{count} stored weights break the signs that Dale's law gives {synapses.label}; load "
            "the state into a layer without excitatory="
        )


def fits_layer(state: Tensor, shape: tuple[int, ...], groups: int) -> bool:
    """Return whether one of the library's own rules could have kept a tensor in such a layer."""
    inputs = shape[1], math.prod(shape[1:])
    widths = {shape[0], *inputs, *(width * groups for width in inputs)}
    widths |= {width + 1 for width in widths}  # with an input that is always on
    return not state.ndim or state.shape[-1] in widths
