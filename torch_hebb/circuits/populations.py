"""Groups of neurons, and the two that feed spikes into a circuit."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_hebb._checks import check_count, check_finite, check_number
from torch_hebb.circuits import draws
from torch_hebb.neurons.lif import LIF
from torch_hebb.neurons.model import NeuronModel, State, Value

COUNTER = "counter"
"""The variable of a population that draws random numbers."""

Arrival = tuple[str | None, Tensor]
"""A current, with the receptor or the variable that it is meant for, if any."""

MILLISECOND = 0.001


class Population:
    """Some neurons of one model.

    Args:
        size: Their number.
        model: Any :class:`~torch_hebb.neurons.NeuronModel`. By default it is ``LIF()``.
        noise: The strength of a white noise current, as the standard deviation that it gives to a
            leaky potential with the model's ``tau``, whatever the step. For a model with no
            ``tau``, it is that of the current's mean over a millisecond.
    """

    def __init__(self, size: int, model: NeuronModel | None = None, *, noise: float = 0.0) -> None:
        self.size, self.model = check_count("size", size), LIF() if model is None else model
        self.noise = check_number("noise", noise, 0)
        if not isinstance(self.model, NeuronModel):
            raise TypeError(f"model must be a NeuronModel, such as th.neurons.LIF(), got {model!r}")
        if reserved := [name for name in self.model.rest() if name == COUNTER or "." in name]:
            raise ValueError(f"a neuron's variable cannot be called {reserved[0]!r}")

    def __repr__(self) -> str:
        noise = f", noise={self.noise:g}" if self.noise else ""
        return f"{type(self).__name__}({self.size}, {self.model}{noise})"

    @property
    def is_random(self) -> bool:
        """Whether each neuron has a counter to draw random numbers from."""
        return self.noise > 0

    def check(self, dt: float) -> None:
        """Refuse a length of the step that the population cannot serve."""
        self.model.check(self.size, dt)

    def fires(self, dt: float) -> bool:
        """Return whether the outputs are spikes, as opposed to graded rates."""
        currents = torch.logspace(-2, 2, 9, device="cpu")[:, None].expand(-1, self.size)
        model = self.model.to(currents)
        state = {name: currents * 0 + value for name, value in model.rest().items()}
        for _ in range(3):  # an output may lag behind its input
            output, state = step(model, state, [(None, currents)], dt)
        return bool(((output == 0) | (output == 1)).all())

    def check_input(self, values: Tensor, dt: float) -> None:
        """Refuse an input from outside that it cannot follow."""

    def expected_spikes(self) -> float:
        """Return how many spikes a second it is known to fire at least."""
        return 0.0

    def own_input(self, first: int, steps: int, dt: float) -> Tensor | None:
        """Return a sparse ``(steps, size)`` current that it gets in every run, if there is one."""
        return None

    def advance(
        self, state: Mapping[str, Tensor], arrivals: Sequence[Arrival], dt: float
    ) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the output and the next state. Both paths run this, element by element."""
        like = arrivals[0][1]
        model = self.model.to(like)
        if not self.is_random:
            return step(model, state, arrivals, dt)
        tau, receptor = getattr(model, "tau", None), None
        if model.receptors:  # whose synapses would filter a current, so the potential jumps
            receptor = next(iter(model.rest()))
            size = dt / MILLISECOND if tau is None else 2 * dt / tau
        else:
            size = MILLISECOND / dt if tau is None else abs(2 * tau / dt - 1)
        noise = self.noise * size**0.5 * draws.normal(state[COUNTER], like.dtype)
        output, moved = step(model, state, [*arrivals, (receptor, noise)], dt)
        return output, moved | {COUNTER: draws.advanced(state[COUNTER])}


def step(
    model: NeuronModel, state: Mapping[str, Tensor], arrivals: Iterable[Arrival], dt: float
) -> tuple[Tensor, dict[str, Tensor]]:
    """Let a model take one step on the sum of what arrives.

    Of two receptors, the first takes what is positive and names none, and the second the size of
    what is negative. What names a variable is added to that before the step.
    """
    names, sums = model.receptors or (None,), dict[str | None, Tensor]()
    for receptor, current in arrivals:
        parts = [(receptor or names[0], current)]
        if receptor is None and len(names) > 1:
            parts = [(names[0], current.clamp(min=0)), (names[1], -current.clamp(max=0))]
        sums |= {name: sums[name] + part if name in sums else part for name, part in parts}
    currents = tuple(sums[name] if name in sums else torch.zeros_like(current) for name in names)
    variables = list(model.rest())
    jumps = sums.keys() - names
    before = tuple(state[name] + sums[name] if name in jumps else state[name] for name in variables)
    result = model.step(before, currents if model.receptors else currents[0], dt)
    fits = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], tuple | list)
    if not (fits and len(result[1]) == len(variables) and isinstance(result[0], Tensor)):
        raise TypeError(
            f"{type(model).__name__}.step must return the output and a tuple with one tensor for "
            f"each of {variables}"
        )
    return result[0].to(current.dtype), dict(zip(variables, result[1], strict=True))


@dataclass(frozen=True)
class Relay(NeuronModel):
    """A neuron that puts out its input, plus a constant."""

    bias: Value = 0.0

    def rest(self) -> dict[str, Value]:
        return {}

    def step(self, state: State, current: Tensor, dt: float) -> tuple[Tensor, State]:
        return current + self.bias, ()


class PoissonInput(Population):
    """Neurons that fire at random, with the probability rate · dt in each step.

    Whatever reaches them, from ``inputs`` or from a projection, adds to their rate.

    Args:
        size: Their number.
        rate: In hertz: a number, or one for each neuron.
    """

    def __init__(self, size: int, rate: float | Tensor = 0.0) -> None:
        super().__init__(
            size, Relay(rate if isinstance(rate, int | float) else torch.as_tensor(rate))
        )
        self.model.require("non-negative", rate=self.rate)

    def __repr__(self) -> str:
        return f"PoissonInput({self.size}, rate={self.rate})"

    @property
    def rate(self) -> Value:
        assert isinstance(self.model, Relay)
        return self.model.bias

    @property
    def is_random(self) -> bool:
        return True

    def check(self, dt: float) -> None:
        super().check(dt)
        self._check_range(0, float(torch.as_tensor(self.rate).max()), dt)

    def check_input(self, values: Tensor, dt: float) -> None:
        given, rates = values.values() if values.is_sparse else values, torch.as_tensor(self.rate)
        if given.numel():
            least, most = given.amin().item(), given.amax().item()
            self._check_range(least + float(rates.max()), most + float(rates.min()), dt)

    @staticmethod
    def _check_range(lowest: float, highest: float, dt: float) -> None:
        if lowest < 0 or highest * dt > 1 + 1e-6:
            found = lowest if lowest < 0 else highest
            raise ValueError(
                f"a Poisson rate must be from 0 to 1 / dt = {1 / dt:g} Hz, got {found:g}"
            )

    def fires(self, dt: float) -> bool:
        return True

    def expected_spikes(self) -> float:
        return self.size * float(torch.as_tensor(self.rate).double().mean())

    def advance(
        self, state: Mapping[str, Tensor], arrivals: Sequence[Arrival], dt: float
    ) -> tuple[Tensor, dict[str, Tensor]]:
        rate, _ = step(self.model.to(arrivals[0][1]), state, arrivals, dt)
        fired = draws.uniform(state[COUNTER], rate.dtype) <= rate * dt
        return fired.to(rate.dtype), {COUNTER: draws.advanced(state[COUNTER])}


class SpikeInput(Population):
    """Neurons that replay recorded spikes, and put out whatever ``inputs`` gives them.

    A spike falls into the step that holds its time. Two in one step give an output of 2.

    Args:
        size: Their number.
        times: The time of each spike, in seconds since the circuit was last reset.
        neurons: The neuron of each spike.
    """

    def __init__(self, size: int, times: Sequence[float] = (), neurons: Sequence[int] = ()) -> None:
        super().__init__(size, Relay())
        given: Any = torch.as_tensor(times, device="cpu") if hasattr(times, "dtype") else times
        # A time that was written in float32 may lie just before the step that it means.
        self._rounding = 2.0**-23 if getattr(given, "dtype", None) is torch.float32 else 2.0**-40
        self.times = torch.as_tensor(given, dtype=torch.float64, device="cpu")
        indices = torch.as_tensor(neurons, dtype=torch.float64, device="cpu")
        if self.times.ndim != 1 or self.times.shape != indices.shape:
            raise ValueError(
                "times and neurons must be two lists with one entry for each spike, got the shapes "
                f"{tuple(self.times.shape)} and {tuple(indices.shape)}"
            )
        check_finite("times", self.times)
        self.neurons = indices.long()
        if ((self.neurons != indices) | (indices < 0) | (indices >= size) | (self.times < 0)).any():
            raise ValueError(f"neurons must be whole numbers below {size}, and no time below 0")

    def __repr__(self) -> str:
        return f"SpikeInput({self.size}, with {len(self.times)} spikes)"

    def fires(self, dt: float) -> bool:
        return True

    def own_input(self, first: int, steps: int, dt: float) -> Tensor | None:
        rows = (self.times * (1 + self._rounding) / dt).long() - first
        places = torch.stack([rows, self.neurons])[:, (rows >= 0) & (rows < steps)]
        ones = self.times.new_ones(places.shape[1])
        return torch.sparse_coo_tensor(places, ones, (steps, self.size), check_invariants=False)
