"""The default rule of the credit schemes, in which each neuron sets its own step size."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torch_hebb.rules.three_factor import ThreeFactor
from torch_hebb.rules.transform import Change, Neurons, State, Transform

WILD = 50.0
"""An update whose inputs or change have this many times their usual mean square is cut to that."""


@dataclass(frozen=True)
class Normalize(Transform):
    """Centre a neuron's inputs, give its step a set length, and let its weights decay.

        c_ij = Σ_samples m_i (x_j − x̄_j),    b_i = Σ_samples m_i,    P = min(Σ_samples δ², P_max)
        s_i = η √(⟨P⟩ / ⟨Σ_j c_ij² + ⟨x²⟩ b_i²⟩)
        Δw_ij = s_i c_ij − λ P w_ij,    Δθ_i = −s_i ⟨x²⟩ b_i + Σ_j s_i c_ij x̄_j − λ P θ_i

    x̄ and the angle brackets are running means over the last updates. A neuron's weights move by
    about η √P in length, whatever the width, the dilution or the scale of the input. So the steps
    shrink as the prediction errors δ do, and grow with the batch until P saturates. It reads
    nothing of other neurons, but the synapses of one neuron share their step size. A signal of zero
    changes nothing, and a neuron that has never had credit does not decay.

    One wild sample cannot undo the learning. An update whose inputs have over 50 times their usual
    mean square counts that much less, in the step and in the means. Nor can the power of a signal
    beyond P_max raise a neuron's squared change above 50 times its mean.

    Args:
        rate: The learning rate η.
        decay: The weight decay λ, which also draws feedback and forward weights together.
        window: About how many updates the running means cover.
        saturation: P_max, which keeps a large batch or signal from overshooting; None for no limit.
    """

    rate: float = 0.02
    decay: float = 2e-4
    window: float = 200
    saturation: float | None = 3.0
    reads_weight: ClassVar[bool] = False
    normalizes: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name, least in ("rate", 0), ("decay", 0), ("window", 1):
            if not least <= (value := getattr(self, name)) < math.inf:
                raise ValueError(f"{name} must be finite and at least {least}, got {value}")
        if self.saturation is not None and not self.saturation > 0:
            raise ValueError(f"saturation must be positive or None, got {self.saturation}")

    def update_neurons(
        self, change: Change, neurons: Neurons, state: State
    ) -> tuple[Change, State]:
        power, dose, rows, energy, input_sums = neurons.moments
        active, rows = power > 0, rows.where(rows > 0, 1)
        surplus = torch.ones_like(power)
        if self.saturation is not None:  # Σ δ² is dose² / power
            surplus = (dose / power * dose / self.saturation).where(active, 1).clamp(min=1)
            power, dose = power / surplus, dose / surplus

        count, mean_power, mean_energy = state.get("scalars", power.new_zeros(3))
        count = torch.where(active, (1 - 1 / self.window) * count + 1, count)
        share = count.reciprocal().where(active, 0)  # so a mean needs no correction at first
        trust = _within(WILD * mean_energy, energy := energy / rows)

        def running(earlier: Tensor | None, latest: Tensor, share: Tensor) -> Tensor:
            return share * latest if earlier is None else torch.lerp(earlier, latest, share)

        mean_power = running(mean_power, power, share)
        mean_energy = running(mean_energy, energy, share * trust)
        mean_input = running(state.get("mean_input"), input_sums / rows, share * trust)

        # Without a threshold to take up the mean, the inputs are not centred.
        inputs, wired = neurons.spread_inputs(mean_input), neurons.count().sign()
        bias = torch.zeros_like(wired) if change.bias is None else change.bias
        centred = change.values.addcmul(neurons.spread(bias), inputs, value=-1)
        # The bias counts as a synapse, which keeps the step bounded when all inputs are constant.
        squares = neurons.sum(centred.square()) + mean_energy * bias.square()
        squares, cut = squares * trust.square(), trust
        if (variance := state.get("variance")) is not None:
            kept = _within(WILD * variance, squares).maximum(surplus.reciprocal())
            squares, cut = squares * kept, trust * kept.sqrt()
        variance = running(variance, squares, share)

        step = (self.rate * mean_power.sqrt() * variance.rsqrt()).where(variance > 0, 0)
        step = step * cut * wired * active
        values = centred.mul_(neurons.spread(step))
        # The threshold takes back what the change adds to the neuron's mean potential.
        bias = step * bias * mean_energy - neurons.sum(values * inputs)
        taught = wired * (variance > 0)
        decay = taught * -torch.expm1(-self.decay * dose) if self.decay and self.rate else None

        if state or not count.is_cpu or count > 0:  # a first signal of zero leaves no trace
            scalars = torch.stack([count, mean_power, mean_energy])
            state = {"scalars": scalars, "mean_input": mean_input, "variance": variance}
        return Change(values, decay, bias, decay, mean_input), state

    def foresee(self, post: Tensor, pre: Tensor, state: State) -> tuple[Tensor, Tensor]:
        if not state:
            return post, pre
        centre, variance = state["mean_input"], state["variance"]
        step = variance.where(variance > 0, variance.mean()).rsqrt().nan_to_num_(posinf=1)
        return post * step, pre - centre.view(-1, *[1] * (pre.ndim - 2))


def _within(limit: Tensor, value: Tensor) -> Tensor:
    """Return the factor that cuts a value to a limit. A limit of 0 is none yet."""
    return (limit / value).where((value > limit) & (limit > 0), 1)


@dataclass(frozen=True)
class NormalizedThreeFactor(ThreeFactor):
    """:class:`ThreeFactor` followed by :class:`Normalize`, which has the equations.

    It is the default rule of every :class:`CreditScheme`.

    Args:
        rate: The learning rate η.
        decay: The weight decay λ.
        window: About how many updates the running means cover.
        saturation: The largest power of the signal in one update, or None for no limit.
    """

    rate: float = 0.02
    decay: float = 2e-4
    window: float = 200
    saturation: float | None = 3.0
    scaled: ClassVar[bool] = False
    local: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        Normalize(self.rate, self.decay, self.window, self.saturation)  # which checks them

    @property
    def transforms(self) -> tuple[Transform, ...]:
        normalize = Normalize(self.rate, self.decay, self.window, self.saturation)
        return normalize, *super().transforms
