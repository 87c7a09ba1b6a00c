"""A store's state dict: what it holds besides buffers, and how the store makes room for one."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torch_hebb._files.tensors import check_stored, is_finite
from torch_hebb.synapses import loading
from torch_hebb.synapses.base import PER_SYNAPSE
from torch_hebb.synapses.store import INDICES, SynapseStore, first_state

OPTIONAL = frozenset(("feedback", "excitatory", "cost", "lower_bound", "upper_bound"))
"""The tensors that a whole state may lack. The store then has no costs, and keeps the others."""


class SavedStore(SynapseStore):
    """A store that checks all that a state dict holds for it before it takes any of that."""

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        self._notice_new_synapses()
        super()._save_to_state_dict(destination, prefix, *args)
        for name in INDICES if self.sparse else ():
            destination[prefix + name] = getattr(self, name)
        for key, state in self.states.items():
            slot, dot, transform = key.partition(".")
            for name, values in state.items():
                destination[f"{prefix}{slot}_traces{dot}{transform}.{name}"] = values

    def _load(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, whole: bool, built_in: bool
    ) -> None:
        """Do the work of ``_load_from_state_dict``, which takes the same ``args``.

        Args:
            state_dict: Torch's working copy. Its entries are replaced by their checked forms.
            prefix: The store's name in it.
            whole: Whether the state is a whole one, as far as the caller can tell.
            built_in: Whether its rules are the library's, whose state is finite and of known shape.
        """
        given = {
            key[len(prefix) :]: item for key, item in state_dict.items() if key.startswith(prefix)
        }
        own, (metadata, _, missing, *_) = self._tensors(), args
        lacking = {name for name in own.keys() - given.keys() if "." not in name}
        if whole := whole and lacking <= OPTIONAL:
            own.pop("cost", None)
        checked = self._checked(given, own, prefix)
        stored = {name: item for name, item in given.items() if _key_of(name) is not None}
        states = self._checked_states(stored, checked.get("weight", self.weight), built_in=built_in)

        if real := [tensor for tensor in checked.values() if not tensor.is_meta]:
            self._materialize(checked.get("weight", real[0]).device, complete=not lacking)
        self._make_room(checked, own, assign=metadata.get("assign_to_params_buffers", False))
        if whole:
            self.states = {}
            self._put("cost", self.cost if "cost" in checked else None)
            checked |= {name: self._buffers[name] for name in lacking if name in self._buffers}  # type: ignore[misc]
        precise = torch.promote_types(self.weight.dtype, torch.float32)
        for key, state in states.items():
            self.states[key] = {**self.states.get(key, {})} | {
                name: values.to(
                    self.weight.device, precise if values.is_floating_point() else None, copy=True
                )
                for name, values in state.items()
            }

        state_dict.update({prefix + name: tensor for name, tensor in checked.items()})
        for name in (*stored, *(INDICES if self.sparse else ())):
            if state_dict.pop(prefix + name, None) is None:
                missing.append(prefix + name)
        torch.nn.Module._load_from_state_dict(self, state_dict, prefix, *args)
        if "plastic" in checked:
            self._survey()

    def _materialize(self, device: torch.device, *, complete: bool) -> None:
        """Leave the meta device, for a state that is ``complete`` or lacks some tensors."""
        if self.weight.is_meta:
            self.to_empty(device=device, recurse=False)

    def _tensors(self) -> dict[str, Tensor]:
        """Return the tensors of a fixed shape that the state dict holds, with those of children."""
        found = (
            *self.named_parameters(remove_duplicate=False),
            *self.named_buffers(remove_duplicate=False),
        )
        tensors = {name: each for name, each in found if not nn.parameter.is_lazy(each)}
        return tensors | {name: getattr(self, name) for name in INDICES if self.sparse}

    def _checked(
        self, given: Mapping[str, Any], own: Mapping[str, Tensor], prefix: str
    ) -> dict[str, Tensor]:
        signs = {"excitatory": torch.empty(self.groups * self.shape[1], dtype=torch.bool)}
        checked = loading.checked_tensors(given, {**signs, **own}, self.weight, prefix, self.label)
        if self.sparse:
            loading.check_indices({**own, **checked}, self.shape[1], self.label)
        unsigned = "weight" in checked and "excitatory" in own.keys() - checked.keys()
        if unsigned and not (checked["weight"].is_meta or self.weight.is_meta):
            loading.check_signs({**own, **checked}, self.synapses)
        return checked

    def _checked_states(
        self, stored: Mapping[str, Any], weight: Tensor, *, built_in: bool
    ) -> dict[str, dict[str, Tensor]]:
        states: dict[str, dict[str, Tensor]] = {}
        for entry, values in stored.items():
            key, name = _key_of(entry) or "", entry.rpartition(".")[2]
            states.setdefault(key, {})[name] = check_stored(f"{entry} of {self.label}", values)
            fits = name == "scalars" or values.shape == weight.shape
            fits = fits or loading.fits_layer(values, self.shape, self.groups)
            if not name or (built_in and not (fits and is_finite(values, values.dtype))):
                raise ValueError(f"the stored {entry} of {self.label} is damaged")
        for key in states.keys() & self._transforms.keys():
            for name, start in first_state(self._transforms[key], weight).items():
                check_stored(f"{key}.{name} of {self.label}", states[key].get(name), start.shape)
        return states

    def _make_room(
        self, checked: Mapping[str, Tensor], own: Mapping[str, Tensor], *, assign: bool
    ) -> None:
        """Take the indices, and make tensors of the stored sizes, into which torch will copy."""
        for name, stored in checked.items():
            if name in INDICES:  # never written to, as they may be those of a user's mask
                self._put(
                    name, stored.clone() if assign else stored.to(self.weight.device, copy=True)
                )
            elif name in (*PER_SYNAPSE, "excitatory") and (
                name not in own or own[name].shape != stored.shape
            ):
                dtype = self.weight.dtype if stored.is_floating_point() else stored.dtype
                room = torch.empty(stored.shape, device=self.weight.device, dtype=dtype)
                if name == "weight":
                    self.weight.data = room
                else:
                    self._put(name, room)


def _key_of(entry: str) -> str | None:
    """Return the key in ``states`` under which an entry of a state dict belongs, if it does."""
    head, *transform = entry.split(".")[:-1] or [""]
    slot = head.removesuffix("_traces")
    ours = slot != head and slot.startswith(("hebbian", "anti_hebbian", "feedback", "target"))
    return ".".join((slot, *transform)) if ours and len(transform) < 2 else None
