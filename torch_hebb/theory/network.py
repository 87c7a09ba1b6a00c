"""The arguments that the closed forms for a recurrent network share."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torch_hebb._checks import check_finite, check_number
from torch_hebb.functional.coding import Coding
from torch_hebb.functional.patterns import Patterns, as_tensor, coding_in
from torch_hebb.theory.least_change import least_change, rows_of


@dataclass(frozen=True, eq=False)
class Network:
    """The checked arguments of a closed form, in float64 on the patterns' device."""

    patterns: Tensor
    plastic: Tensor
    weight: Tensor
    threshold: Tensor
    margin: float

    @classmethod
    def of(
        cls,
        patterns: Patterns,
        plastic: Tensor | None,
        weight: Tensor | None,
        threshold: float | Tensor,
        margin: float,
    ) -> Self:
        patterns = as_tensor(patterns)
        if patterns.ndim != 2:
            raise ValueError(
                f"patterns must have shape (count, neurons), got {tuple(patterns.shape)}"
            )
        states, neurons = patterns.detach().double(), patterns.shape[1]
        if not ((states == 1) | (states == coding_in(states).value)).all():
            raise ValueError("patterns must be all 0/1 or all ±1; binarise them first")
        if plastic is None:
            plastic = ~torch.eye(neurons, dtype=torch.bool, device=states.device)
        weight = states.new_zeros(neurons, neurons) if weight is None else weight
        threshold = torch.as_tensor(threshold, dtype=torch.float64, device=states.device)
        if threshold.shape not in ((), (neurons,)):
            raise ValueError(
                f"threshold must be a number, or one for each of the {neurons} neurons, "
                f"got shape {tuple(threshold.shape)}"
            )
        check_finite("threshold", threshold)
        return cls(
            patterns=states,
            plastic=square("plastic", plastic, states) != 0,
            weight=square("weight", weight, states),
            threshold=threshold,
            margin=check_number("margin", margin, 0),
        )

    @property
    def spins(self) -> Tensor:
        return Coding.BIPOLAR.encode((self.patterns > 0).double())

    def residual(self, states: Tensor, spins: Tensor, weight: Tensor) -> Tensor:
        """Return κ(2ξ_i − 1) − (h_i − θ_i), the distance of each potential from its target."""
        return self.margin * spins - (states @ weight.T - self.threshold)

    def change(
        self,
        states: Tensor,
        residual: Tensor,
        *,
        cost: Tensor | None = None,
        ridge: float = 0.0,
        strict: bool = False,
    ) -> Tensor:
        """Return the least change of the plastic synapses that removes ``residual``."""
        share = self.plastic[self.plastic]
        if cost is not None:
            share = 1 / square("cost", cost, states)[self.plastic]
            if not ((share > 0) & share.isfinite()).all():
                raise ValueError("cost must be positive at every plastic synapse")
        change = least_change(states, residual, *rows_of(self.plastic), share, ridge, strict=strict)
        return torch.zeros_like(self.weight).masked_scatter_(self.plastic, change.to(states))


def square(name: str, values: Tensor, states: Tensor) -> Tensor:
    """Check for one finite value per pair of neurons, and match the type of ``states``."""
    values, shape = as_tensor(values, name), (states.shape[1],) * 2
    if values.shape != shape:
        raise ValueError(
            f"{name} must have shape {shape}, got {tuple(values.shape)}; for a sparse layer, use "
            "its solve method or convert it with to_dense()"
        )
    values = values.detach().to_dense().to(states)
    check_finite(name, values)
    return values
