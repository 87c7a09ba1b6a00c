"""A layer's weights as one matrix."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torch_hebb._checks import check_finite, check_number
from torch_hebb.functional.compressed import as_matrix
from torch_hebb.synapses import spectrum
from torch_hebb.synapses.bitwise import masked
from torch_hebb.synapses.store import SynapseStore
from torch_hebb.synapses.wiring import laid_out, shaped


class MatrixStore(SynapseStore):
    """A store whose weights can be read, set and scaled as a whole, in either storage."""

    def weight_matrix(self) -> Tensor:
        """Return a copy of the weights in the layer's ``shape``, in CSR form if it is sparse."""
        synapses = self.synapses
        return synapses.matrix(synapses.conducting().detach()).clone()

    @torch.no_grad()
    def set_weights(self, matrix: Any, *, ignore_absent: bool = False) -> None:
        """Give every synapse, fixed or plastic, its weight from an ``(out, in)`` matrix.

        A weight of the wrong sign for its neuron is refused. Plastic weights beyond their bounds
        are clipped, with a warning.

        Args:
            matrix: A tensor in any layout, an array or a SciPy matrix. Weights for synapses that
                the layer lacks give a warning if it is dense, and an error if it is sparse.
            ignore_absent: Drop such weights without a word.

        Example:
            >>> import torch_hebb as th
            >>> edges = th.functional.from_edges(3, pre=[0, 1], post=[1, 2], weights=[0.5, -2])
            >>> layer = th.DilutedRecurrent(3, mask=edges.bool(), sparse=True)
            >>> layer.set_weights(edges)
            >>> layer.weight.tolist()
            [0.5, -2.0]
        """
        self.check_writable()
        synapses = self.synapses
        mask = synapses.wiring().cpu()
        given = shaped("matrix", matrix, tuple(mask.shape))
        if given.is_complex():
            raise TypeError(f"matrix must hold real numbers, got {given.dtype}")
        values = _at_synapses(given, mask)
        loss = None if ignore_absent else _describe_loss(synapses.label, given, values, mask)
        if loss and given.layout != torch.strided:
            raise ValueError(loss)
        values = values.to(synapses.weight)
        check_finite("matrix", values)

        if synapses.signs is not None:
            wrong = torch.where(synapses.broadcast_inputs(synapses.signs), values < 0, values > 0)
            if count := int(wrong.sum()):
                raise ValueError(
                    f"matrix gives {count} synapses of {self.label} the wrong sign for their "
                    "presynaptic neurons; a column must be >= 0 where excitatory is true and "
                    "<= 0 elsewhere, so index it [postsynaptic, presynaptic]"
                )
        confined = synapses.confine(values.clone()).where(synapses.movable(), values)
        if loss:
            warnings.warn(loss, stacklevel=3)
        if count := int((confined != values).sum()):
            warnings.warn(
                f"matrix holds {count} weights beyond the bounds of {synapses.label}, which are "
                "clipped to them",
                stacklevel=3,
            )
        synapses.weight.copy_(confined)

    def spectral_radius(self) -> float:
        """Return the largest modulus of an eigenvalue of a square matrix of weights."""
        return spectrum.radius(self.synapses)

    def set_spectral_radius(self, radius: float) -> None:
        """Scale all weights, fixed or plastic, to the given spectral radius."""
        self.check_writable()
        spectrum.rescale(self.synapses, check_number("spectral_radius", radius, 0))


def _describe_loss(label: str, given: Tensor, kept: Tensor, mask: Tensor) -> str | None:
    """Say how much of a matrix falls on absent synapses, if any of it does."""
    entries = given if given.layout == torch.strided else given.values()
    if not (lost := int(entries.count_nonzero() - kept.count_nonzero())):
        return None
    total, rest = (each.double().nan_to_num(0, 0, 0).abs().sum() for each in (entries, kept))
    cure = "build the layer with a mask of the same entries, or pass ignore_absent=True"
    if mask.shape == mask.shape[:1] * 2:
        turned = _at_synapses(as_matrix(given.t()), mask)
        if turned.count_nonzero() == entries.count_nonzero():
            cure = "its transpose fits"
    return (
        f"matrix holds {lost} weights for synapses that {label} lacks, "
        f"{(1 - rest / total).nan_to_num():.0%} of its total absolute weight; it is indexed "
        f"[postsynaptic, presynaptic]: {cure}"
    )


def _at_synapses(matrix: Tensor, mask: Tensor) -> Tensor:
    """Return a dense or CSR matrix laid out like the weights, with zero for absent synapses."""
    values = laid_out(matrix, mask)
    return masked(values, mask) if mask.layout == torch.strided else values
