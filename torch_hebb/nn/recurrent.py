"""The recurrent layer, an attractor memory."""

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_count
from torch_hebb.nn.arguments import Bounds, Device, Reduction
from torch_hebb.nn.linear import PUNISHMENT_RULE
from torch_hebb.nn.matrix import MatrixLayer
from torch_hebb.nn.wiring import Wiring
from torch_hebb.rules.base import Rule
from torch_hebb.rules.energy_saving import EnergySaving

STORAGE_RULE = EnergySaving()


class DilutedRecurrent(MatrixLayer):
    """Neurons that feed each other. A call is one parallel step, x ← activation(W x − θ).

    The weights start at zero. It takes the keywords of :class:`DilutedLinear`, and:

    Args:
        num_neurons: N.
        self_connections: Whether random wiring may connect a neuron to itself. A ``mask`` is
            taken as it is.
    """

    def __init__(
        self,
        num_neurons: int,
        *,
        self_connections: bool = False,
        dilution: float = 0.0,
        mask: Tensor | None = None,
        plastic: bool | Tensor | None = None,
        cost: Tensor | None = None,
        threshold: float | Tensor = 0.0,
        activation: nn.Module | None = None,
        hebbian: Rule | None = STORAGE_RULE,
        anti_hebbian: Rule | None = PUNISHMENT_RULE,
        active_inputs: float | Tensor | None = None,
        noise: float = 0.0,
        bounds: Bounds = None,
        reduction: Reduction = "sum",
        sparse: bool = False,
        seed: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        shape = (check_count("num_neurons", num_neurons),) * 2
        super().__init__(
            Wiring(
                shape=shape,
                dilution=dilution,
                mask=mask,
                plastic=plastic,
                cost=cost,
                sparse=sparse,
                diagonal=self_connections,
            ),
            threshold=threshold,
            activation=activation,
            hebbian=hebbian,
            anti_hebbian=anti_hebbian,
            active_inputs=active_inputs,
            noise=noise,
            bounds=bounds,
            reduction=reduction,
            seed=seed,
            device=device,
            dtype=dtype,
        )

    def _initial_weight(self, generator: torch.Generator) -> Tensor:
        return self.weight.new_zeros(())

    def store(self, patterns: Tensor, cycles: int = 1) -> None:
        """Learn each pattern in the given order, ``cycles`` times."""
        patterns, _ = self._accept(patterns)
        for _ in range(check_count("cycles", cycles, least=0)):
            for pattern in patterns.reshape(-1, self.in_features):
                self.impose(pattern, pattern)
                self.hebbian_update()

    def stability(self, patterns: Tensor) -> Tensor:
        """The stability coefficients γ, shaped like ``patterns``."""
        patterns, _ = self._accept(patterns)
        return (self._potential(patterns) - self.threshold) * torch.where(patterns > 0, 1, -1)

    def extra_repr(self) -> str:
        return f"{self.in_features}{super().extra_repr()}"
