"""What the two sets of synapses of a recurrent layer conduct, also when they have hooks."""

from typing import NoReturn

import torch
from torch import Tensor, nn

from torch_hebb._fast_paths import hooked
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.nn.recording import Recorder, active_recorder
from torch_hebb.nn.rnn.dynamics import Cells, Drive
from torch_hebb.plasticity.rules import Rules


class Conduction(Recorder[DilutedLinear, nn.Module, nn.Module]):
    """A projection as a function from what arrives to the drive that it adds, for one call.

    A hook sees the projection as a layer that puts out the current Σ_j w_ij x_j, for an input of
    shape ``(batch, time, in)``. The recurrent synapses are called once a step.

    Args:
        layer: The projection.
        cells: The neurons that it reaches.

    Attributes:
        arrived: With hooks, what they let reach the synapses in each use.
    """

    def __init__(self, layer: DilutedLinear, cells: Cells) -> None:
        self._layer, self._synapses, self._hooked = layer, layer.synapses, hooked(layer)
        weights = self._synapses.conducting()
        self._weights = weights.to(torch.promote_types(weights.dtype, torch.float32))
        self._sizes = self._weights.abs() if cells.model.receptors else None
        self._learning = active_recorder() is not None
        self.arrived: list[Tensor] = []
        if self._hooked and (torch.compiler.is_compiling() or torch.jit.is_tracing()):
            raise RuntimeError(
                "a hook on the input or the recurrent synapses of a DilutedRNN cannot be compiled "
                "or exported; remove it, or set the weights that it silences to zero"
            )

    def __call__(self, x: Tensor) -> Drive:
        if not self._hooked:
            return self.drive(x)
        with self:
            current = self._layer(x.clone() if x.ndim == 3 else x[:, None].clone())
        if not self._learning and self._sizes is None:
            return Drive(current if x.ndim == 3 else current[:, 0])
        if not torch.allclose(current, self._conducted.current, 0, 0, equal_nan=True):
            raise RuntimeError(
                "a forward hook changed the current of a DilutedRNN's synapses, which neither "
                "credit nor a neuron with two receptors can follow; change what reaches the "
                "synapses instead, with register_forward_pre_hook"
            )
        return self._conducted if x.ndim == 3 else next(self._conducted.steps())

    def drive(self, x: Tensor) -> Drive:
        """Return the drive without calling any hook."""
        rows, shape = x.to(self._weights.dtype).flatten(0, -2), x.shape[:-1]

        def weigh(weights: Tensor, rows: Tensor) -> Tensor:
            sums = self._synapses.weigh(weights, rows)
            return sums if x.ndim == 2 else sums.view(*shape, sums.shape[-1])

        total = None if self._sizes is None else weigh(self._sizes, rows.abs())
        return Drive(weigh(self._weights, rows), total)

    def run(self, layer: DilutedLinear, x: Tensor) -> Tensor:
        self.arrived.append(x)
        self._weights = layer.synapses.conducting().to(self._weights.dtype)  # a hook may set them
        self._conducted = self.drive(x.detach() if self._learning else x)
        return self._conducted.current.clone()

    def rules_of(self, layer: DilutedLinear) -> Rules:
        return layer.rules

    def run_trials(self, *_: object) -> NoReturn:
        raise RuntimeError("a hook on a DilutedRNN's synapses cannot call a recurrent layer")

    def choose(self, *_: object) -> NoReturn:
        raise RuntimeError("a hook on a DilutedRNN's synapses cannot make a choice")
