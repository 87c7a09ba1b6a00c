"""Torch's pruning, as a change of the wiring.

``torch.nn.utils.prune`` moves the parameter to ``weight_orig``, adds ``weight_mask``, and assigns
their product to ``weight`` before each pass. A rule would then change a tensor that is about to be
thrown away. So a store takes that assignment as a request to remove synapses, and keeps ``weight``
as a second name of the parameter.
"""

import copy
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.utils import prune

from torch_hebb.synapses.rewiring import Rewiring
from torch_hebb.synapses.saving import SavedStore


class PrunableStore(SavedStore):
    """A store from which ``torch.nn.utils.prune`` removes synapses."""

    weight_mask: Tensor
    _silenced: Tensor | None = None  # the sparse entries to drop, while ``prune.remove`` is at work

    @property
    def _is_pruned(self) -> bool:
        """Whether torch's pruning is applied, and not yet permanent."""
        return "weight_orig" in self._parameters and "weight_mask" in self._buffers

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "weight" and self._is_pruned and not isinstance(value, nn.Parameter):
            self._follow_mask()
            return
        super().__setattr__(name, value)
        if name == "weight" and self._silenced is not None:
            keys = self._keys()[self._silenced.cpu()]
            del self._silenced
            self.change_wiring(keys, keys[:0])

    def __delattr__(self, name: str) -> None:
        # ``prune.remove`` deletes the weight first, and assigns it again when it has finished.
        if name == "weight" and self.sparse and self._is_pruned:
            self._silenced = self.weight_mask == 0
        super().__delattr__(name)

    def _follow_mask(self) -> None:
        """Remove the synapses that are zero in ``weight_mask``.

        Torch relies on the size of the weights until its pruning is made permanent. So until then
        sparse storage keeps their entries, as fixed synapses of weight zero.
        """
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return
        parameters = self._parameters
        parameters["weight_orig"] = parameters.setdefault("weight", parameters["weight_orig"])
        self._notice_new_synapses(thorough=True)
        gone = self.weight_mask == 0
        if self.sparse:
            with torch.no_grad():
                for weights in (self.weight, self.feedback):
                    if weights is not None and weights[gone].any():
                        weights.masked_fill_(gone, 0)
            if (self.plastic & gone).any():
                with self._changing_plasticity():
                    self.plastic.masked_fill_(gone, False)
        elif (gone := gone.logical_and_(self.mask)).any():
            keys = gone.flatten().nonzero()[:, 0].cpu()
            self.change_wiring(keys, keys[:0])

    def _existing(self) -> Tensor:
        return self.weight_mask != 0 if self.sparse and self._is_pruned else super()._existing()

    def _notice_new_synapses(self, *, thorough: bool = False) -> Tensor | None:
        added = super()._notice_new_synapses(thorough=thorough)
        if added is not None and self._is_pruned:
            self.weight_mask.masked_fill_(added, 1)
        return added

    def _carry(self, rewiring: Rewiring) -> None:
        if self._is_pruned:
            self.weight_mask = rewiring.carry(self.weight_mask).masked_fill_(rewiring.grown, 1)
        super()._carry(rewiring)

    def _stored_as(self, *, sparse: bool) -> Self:
        if self._is_pruned and sparse != self.sparse:
            return prune.remove(copy.deepcopy(self), "weight")._stored_as(sparse=sparse)
        return super()._stored_as(sparse=sparse)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        """Save a pruned store as any other, so that its state loads into one that is not pruned."""
        super()._save_to_state_dict(destination, prefix, *args)
        if self._is_pruned:
            del destination[prefix + "weight_orig"], destination[prefix + "weight_mask"]

    def _load(self, state_dict: dict[str, Any], prefix: str, *args: Any, **facts: bool) -> None:
        """Hide the pruning while a state loads, and then fit it to the wiring that was loaded."""
        if not self._is_pruned:
            super()._load(state_dict, prefix, *args, **facts)
            return
        del self._parameters["weight_orig"]
        kept = self._buffers.pop("weight_mask")
        try:
            super()._load(state_dict, prefix, *args, **facts)
            if prefix + "plastic" in state_dict or prefix + "mask" in state_dict:
                kept = self._existing().to(self.weight)
        finally:
            self._parameters["weight_orig"], self._buffers["weight_mask"] = self.weight, kept
