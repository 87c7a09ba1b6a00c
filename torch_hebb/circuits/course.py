"""One run or one forward pass, as both paths take it: checked, and in plain tensors."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hebb._resources import check_memory
from torch_hebb.circuits.populations import Population
from torch_hebb.circuits.projection import Projection
from torch_hebb.circuits.recording import Events, Probe
from torch_hebb.plasticity.plan import Rows
from torch_hebb.synapses.write import DivergenceError

State = dict[str, Tensor]
"""Each variable as ``"E.v"``, of shape ``(batch, neurons)``."""

EVENT_BYTES = 48
"""What one event takes at most, while a recording is put together."""

ADVICE = "record fewer neurons or variables, sample them less often with every=, or run for less"


class Input(NamedTuple):
    """A current from outside.

    Attributes:
        values: ``(batch, steps, neurons)``, where a size may be 1; or sparse ``(steps, n)``.
    """

    population: str
    receptor: str | None
    values: Tensor


class Result(NamedTuple):
    """What came of a course, with the meanings of :class:`Course`."""

    state: State
    flight: dict[str, Events]
    spikes: dict[str, Events]
    outputs: dict[str, Tensor]
    samples: dict[str, Tensor]


@dataclass(eq=False)
class Course:
    """Some steps of a circuit.

    Attributes:
        like: An empty tensor of the circuit's type and device.
        state: The variables before the first step.
        flight: Each population's outputs before that, with the newest step first. All trials of a
            batch begin with the same.
        spikes: The populations whose outputs are wanted as events.
        outputs: Those whose outputs are wanted as ``(batch, steps, neurons)``.
        probes: The variables and weights that are wanted, after ``every`` so many steps.
        signal: The signal of each step, or None.
        learns: Whether the projections learn at each step.
    """

    populations: Mapping[str, Population]
    projections: Mapping[str, Projection]
    dt: float
    like: Tensor
    steps: int
    state: State
    flight: Mapping[str, Events] = field(default_factory=dict)
    batch: int = 1
    inputs: list[Input] = field(default_factory=list)
    spikes: Collection[str] = ()
    outputs: Collection[str] = ()
    probes: Mapping[str, Probe] = field(default_factory=dict)
    every: int = 1
    signal: Tensor | None = None
    learns: bool = False

    def depth(self, population: str) -> int:
        """Return for how many steps a population's output is in flight."""
        own = (each for each in self.projections.values() if each.source == population)
        return max((each.age(self.dt) for each in own), default=1)

    def rows(self, projection: Projection, signal: Tensor | float | None) -> Rows:
        """Return the parts of a projection's rule with what multiplies them in one step."""
        return [
            (leaf, float(not leaf.deferred) if signal is None or leaf.unsupervised else signal)
            for leaf in (projection.leaves() if self.learns else ())
        ]

    def add_own_inputs(self, first: int) -> None:
        """Add what the populations replay from the step ``first`` on."""
        for name, population in self.populations.items():
            if (own := population.own_input(first, self.steps, self.dt)) is not None:
                self.inputs.append(Input(name, None, own.to(self.like).coalesce()))

    def variables(self, owner: str, state: Mapping[str, Tensor]) -> State:
        """Return those of a population or of a projection's terminals, by their own names."""
        parts = (key.partition(".") for key in state)
        return {name: state[f"{owner}.{name}"] for start, _, name in parts if start == owner}

    def check_state(self, state: Mapping[str, Tensor]) -> None:
        """Refuse variables that have run away."""
        for name, values in state.items():
            if not (values.sum().isfinite() or values.isfinite().all()):
                raise DivergenceError(
                    f"{name} became NaN or infinite. Use a shorter dt, smaller weights or inputs, "
                    "or bounds. The circuit is as it was before this call."
                )


def known(name: object, names: Iterable[str], what: str) -> str:
    """Return a name, unless it is not among ``names``."""
    if name not in (names := list(names)):
        raise ValueError(f"{what} must name one of {names}, got {name!r}")
    return str(name)


def joined(parts: Sequence[Events], like: Tensor) -> Events:
    """Return the events of several stretches as one list."""
    nothing = Events(like.new_empty(0, dtype=torch.int64), like)
    return Events(*map(torch.cat, zip(nothing, *parts, strict=True)))


def check_room(events: float, samples: float, like: Tensor) -> None:
    """Refuse a recording of so many events and sampled values, if it would not fit in memory."""
    needed = EVENT_BYTES * events + like.element_size() * samples
    check_memory("this recording", needed, ADVICE, like.device)
