"""Changes of a layer's wiring, whether they come from :func:`rewire` or from torch's pruning.

``torch.nn.utils.prune`` moves the parameter to ``weight_orig``, adds ``weight_mask``, and assigns
their product to ``weight`` before each pass. A rule would then change a tensor that is about to be
thrown away. So a layer takes that assignment as a request to remove synapses, and keeps ``weight``
as a second name of the parameter.
"""

from typing import Any

import torch
from torch import Tensor, nn

from torch_hebb.functional import compressed
from torch_hebb.nn.wired import WiredModule
from torch_hebb.synapses.base import PER_SYNAPSE
from torch_hebb.synapses.rewiring import Rewiring, announce
from torch_hebb.synapses.sparse import SparseSynapses


class RewirableModule(WiredModule):
    """Synapses that can be removed and added, with all that is kept for each of them."""

    weight_mask: Tensor

    @torch.inference_mode(False)  # or the new buffers could not be trained
    def _change_wiring(self, pruned: Tensor, grown: Tensor) -> Rewiring:
        """Remove and add synapses, given by sorted keys on the CPU, and tell the followers."""
        with torch.no_grad(), self._recounting():
            change = self._change_rows if self.sparse else self._change_mask
            rewiring = change(pruned, grown)
            self._survey()
        announce(self, rewiring)
        return rewiring

    def _change_mask(self, pruned: Tensor, grown: Tensor) -> Rewiring:
        rewiring = Rewiring(pruned, grown, self.weight.ndim)
        flags = [self.plastic, self.mask, *([self.weight_mask] if self._is_pruned else [])]
        for each in flags:
            each.copy_(rewiring.carry(each, 1))
        self._carry_weights(rewiring)
        return rewiring

    def _change_rows(self, pruned: Tensor, grown: Tensor) -> Rewiring:
        synapses, device = self.synapses, self.weight.device
        assert isinstance(synapses, SparseSynapses)
        keys = synapses.keys().cpu()
        stays = torch.ones_like(keys, dtype=torch.bool)
        stays[torch.searchsorted(keys, pruned)] = False
        keys, order = torch.cat([keys[stays], grown]).sort()
        sources = torch.cat([stays.nonzero()[:, 0], torch.full_like(grown, -1)])[order]
        rewiring = Rewiring(pruned, grown, 1, sources)

        # The indices are replaced and never written to, since they may be those of a user's mask.
        rows = compressed.compress([keys.numpy()], self.shape)
        self.row_pointers = rows.crow_indices().detach().to(device)
        self.columns = rows.col_indices().detach().to(device)
        for name in ("plastic", *(["weight_mask"] if self._is_pruned else [])):
            self._buffers[name] = rewiring.carry(getattr(self, name), 1)
        for name in set(PER_SYNAPSE) - {"weight", "plastic", "feedback"}:
            if (values := getattr(self, name)) is not None:
                setattr(self, name, rewiring.carry(values, self._value_for_new_synapses(name)))
        self._carry_weights(rewiring)
        return rewiring

    def _carry_weights(self, rewiring: Rewiring) -> None:
        """Start new synapses at zero, or as near to it as their bounds allow."""
        new = rewiring.carry(torch.zeros_like(self.weight, dtype=torch.bool), True)
        gradient, self.weight.grad = self.weight.grad, None
        pathways = [each for each in (self.weight, self.feedback) if each is not None]
        for weights in pathways:
            start: float | Tensor = 0
            if weights is self.feedback and self.fixed_feedback:  # at zero, these would stay silent
                draws = torch.randn(len(rewiring.grown), generator=self._generator("cpu"))
                start = draws * self._mean_fan_in() ** -0.5
            carried = rewiring.carry(weights, start)
            if weights.shape == carried.shape:
                weights.copy_(carried)
            else:
                weights.data = carried
        for weights in pathways:
            weights.copy_(self.synapses.confine(weights.clone()).where(new, weights))
        self.weight.grad = None if gradient is None else rewiring.carry(gradient)

    @property
    def _is_pruned(self) -> bool:
        return "weight_orig" in self._parameters and "weight_mask" in self._buffers

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "weight":
            super().__setattr__(name, value)
        elif self._is_pruned and not isinstance(value, nn.Parameter):
            self._follow_pruning()
        else:
            super().__setattr__(name, value)
            if (silenced := vars(self).pop("_silenced", None)) is not None:
                synapses = self.synapses
                assert isinstance(synapses, SparseSynapses)
                keys = synapses.keys()[silenced].cpu()
                self._change_wiring(keys, keys[:0])

    def __delattr__(self, name: str) -> None:
        # prune.remove does this first, and assigns the parameter again when it has finished.
        if name == "weight" and self.sparse and self._is_pruned:
            vars(self)["_silenced"] = self.weight_mask == 0
        super().__delattr__(name)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        if self._is_pruned and vars(self).pop("weight", None) is not None:  # an earlier release's
            self._follow_pruning()

    def _follow_pruning(self) -> None:
        """Remove the synapses that are zero in ``weight_mask``.

        Torch relies on the size of the weights until its pruning is made permanent. So until then
        a sparse layer keeps their entries, as fixed synapses of weight zero.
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
                with self._recounting():
                    self.plastic.masked_fill_(gone, False)
            return
        if (gone := gone.logical_and_(self.mask)).any():
            keys = gone.flatten().nonzero()[:, 0].cpu()
            self._change_wiring(keys, keys[:0])

    def _admit(self, added: Tensor) -> None:
        super()._admit(added)
        if self._is_pruned:
            self.weight_mask.masked_fill_(added, 1)

    def _existing_entries(self) -> Tensor:
        return self.weight_mask != 0 if self._is_pruned else super()._existing_entries()

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        """Save a pruned layer as any other, so that its state loads into one that is not pruned."""
        self._notice_new_synapses()
        super()._save_to_state_dict(destination, prefix, *args)
        if self._is_pruned:
            del destination[prefix + "weight_orig"], destination[prefix + "weight_mask"]

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        pruned, whole = self._is_pruned, prefix + "plastic" in state_dict
        if pruned:
            del self._parameters["weight_orig"]
            kept = self._buffers.pop("weight_mask")
        try:
            super()._load_from_state_dict(state_dict, prefix, *args)
            if whole:
                self._survey()
            if pruned and (whole or prefix + "mask" in state_dict):
                kept = (self._existing_entries() if self.sparse else self.mask).to(self.weight)
        finally:
            if pruned:
                self._parameters["weight_orig"], self._buffers["weight_mask"] = self.weight, kept


def merge_pruning(state_dict: dict[str, Any], prefix: str) -> None:
    """Turn the ``weight_orig`` and ``weight_mask`` of an earlier release into ordinary entries."""
    names = prefix + "weight_orig", prefix + "weight_mask"
    weight, kept = (state_dict.get(name) for name in names)
    if isinstance(weight, Tensor) and isinstance(kept, Tensor) and weight.shape == kept.shape:
        for name in names:
            del state_dict[name]
        state_dict[prefix + "weight"] = weight.where(kept != 0, 0)
        for name in (prefix + "mask", prefix + "plastic"):
            if isinstance(flags := state_dict.get(name), Tensor) and flags.shape == kept.shape:
                state_dict[name] = flags.logical_and(kept)
