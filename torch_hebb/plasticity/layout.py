"""How samples, time steps and positions map to the rows of an activity."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hebb.plasticity.signals import Modulator


class Layout(NamedTuple):
    """The shape of a batch. An activity has one row for each sample and position.

    The rows follow the order of the input, except that time always comes first.

    Attributes:
        shape: The leading dimensions of the input. Each of their entries is a sample.
        positions: The height and the width of a convolution's output; otherwise nothing.
        time_dim: Which leading dimension is time, or None if the layer was not told.
        running: Which steps of ``(batch, time)`` are not padding, or None if there is none.
        dt: The length of a time step in seconds, if it is known.
    """

    shape: torch.Size = torch.Size()
    positions: tuple[int, ...] = ()
    time_dim: int | None = None
    running: Tensor | None = None
    dt: float | None = None

    @property
    def streams(self) -> int:
        """The number of rows that share a time step."""
        others = [size for dim, size in enumerate(self.shape) if dim != (self.time_dim or 0)]
        return max(math.prod((*others, *self.positions)), 1)

    @property
    def sequences(self) -> int:
        """The number of samples that :meth:`by_sequence` tells apart."""
        dim = int(self.time_dim == 0)
        return self.shape[dim] if dim < len(self.shape) else 1

    def time_first(self, values: Tensor) -> Tensor:
        """Put values whose leading dimensions are the input's in the order of the rows."""
        return values.transpose(0, 1) if self.time_dim else values

    def for_rules(self, values: Tensor, weight: Tensor) -> Tensor:
        """Return recorded values in that order, beside a weight and in at least float32."""
        dtype = torch.float64 if weight.dtype is torch.float64 else torch.float32
        if values.dtype is not dtype or values.device != weight.device:
            values = values.to(dtype).to(weight.device)
        return self.time_first(values)

    def rows(self, values: Tensor, weight: Tensor) -> Tensor:
        """Do the same for values with the neurons last, and return them as a matrix."""
        values = self.for_rules(values, weight)
        return values if values.ndim == 2 else values.reshape(-1, values.shape[-1])

    def running_rows(self, like: Tensor) -> Tensor | None:
        """Return a column that is 0 in the rows that are padding, or None if there is none."""
        if self.running is None:
            return None
        return self.time_first(self.running).reshape(-1, 1).to(like.dtype)

    def by_sequence(self, rows: Tensor) -> Tensor:
        """Group rows as ``(sequences, rows of each, ...)``, along the batch dimension."""
        steps = 1 if self.time_dim is None else self.shape[self.time_dim]
        return rows.unflatten(0, (steps, self.sequences, -1)).transpose(0, 1).flatten(1, 2)

    def warn_if_ambiguous(self, assumption: str) -> None:
        """Report a guess about which of two leading dimensions of equal size is time."""
        if self.time_dim is None and len(self.shape) > 1 and self.shape[0] == self.shape[1] > 1:
            warnings.warn(
                f"the first two dimensions of the input both have size {self.shape[0]}, and "
                f"{assumption}; build the layer with time_dim=1 for (batch, time, ...) or "
                "time_dim=0 for (time, batch, ...)",
                stacklevel=2,
            )

    def per_row(self, modulator: Modulator, neurons: int | None = None) -> Modulator:
        """Return a modulator as a number, a column, or a matrix with a column for each neuron.

        Args:
            modulator: A number, or one for each sequence, or for each sample.
            neurons: If given, there may also be one value for each sample and each of so many
                neurons, shaped like the layer's output.
        """
        if not isinstance(modulator, Tensor):
            return modulator
        given, shape = modulator.shape, self.shape
        if modulator.numel() == 1 == shape.numel():
            return float(modulator.item()) if modulator.is_cpu else modulator.reshape(1, 1)
        if neurons and self.positions and given == (*shape, neurons, *self.positions):
            return self.time_first(modulator.movedim(len(shape), -1)).reshape(-1, neurons)
        if neurons and given == (*shape, neurons):
            rows = self.time_first(modulator).reshape(-1, neurons)
        else:
            rows = self.time_first(self.per_sample(modulator, neurons)).reshape(-1, 1)
        return rows.repeat_interleave(math.prod(self.positions), 0) if self.positions else rows

    def per_sample(self, values: Tensor, neurons: int | None = None) -> Tensor:
        """Return values of the batch's own shape. A sequence's value covers all of its steps."""
        given, shape = values.shape, self.shape
        if given == shape:
            return values
        while values.ndim > 1 and values.shape[-1] == 1:
            values = values.squeeze(-1)
        if self.time_dim == 0 and values.ndim == len(given) < len(shape):
            if given == shape[1 : 1 + len(given)]:
                return values.reshape(1, *given, *[1] * (len(shape) - len(given) - 1)).expand(shape)
        elif values.shape == shape[: values.ndim]:
            if len(given) == 1:
                self.warn_if_ambiguous("the signal is matched to the first of them")
            return values.reshape(*values.shape, *[1] * (len(shape) - values.ndim)).expand(shape)
        if values.numel() == shape.numel() and 1 in (values.ndim, len(shape)):
            return values.reshape(shape)
        name = "signal" if neurons else "reward"
        each = f"; one for each neuron too has shape {(*shape, neurons)}" if neurons else ""
        raise ValueError(
            f"{name} must be a number, or one number for each sample of the last batch, which has "
            f"shape {tuple(shape)}, got shape {tuple(given)}{each}"
        )
