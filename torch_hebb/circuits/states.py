"""What a circuit keeps from one run to the next, and its form in a state dict."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hebb.circuits.course import Course, State, known
from torch_hebb.circuits.populations import COUNTER, Population
from torch_hebb.circuits.projection import Projection
from torch_hebb.circuits.recording import Events


class Saved(NamedTuple):
    """The number of steps taken, the variables, and each population's outputs in flight."""

    step: int
    variables: dict[str, Tensor]
    flight: dict[str, Events]


class Variables(Mapping[str, Tensor]):
    """A circuit's variables by their names. Assigning to one checks the values and copies them."""

    def __init__(self, variables: dict[str, Tensor]) -> None:
        self._variables = variables

    def __getitem__(self, name: str) -> Tensor:
        return self._variables[name]

    def __setitem__(self, name: str, values: Tensor | float) -> None:
        own = self._variables[known(name, self._variables, "the state")]
        given = torch.as_tensor(values, dtype=own.dtype, device=own.device).detach()
        if given.shape not in ((), own.shape) or not given.isfinite().all():
            raise ValueError(f"{name} must be a finite number, or {len(own)} of them")
        self._variables[name] = given.expand_as(own).clone()

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)


def at_rest(
    populations: Mapping[str, Population],
    projections: Mapping[str, Projection],
    batch: int,
    like: Tensor,
    next_seed: Callable[[], int],
) -> State:
    """Return the variables of a batch at rest, with new counters for the random numbers."""
    owners = [(name, each.model, each.size) for name, each in populations.items()]
    owners += [(k, v.release, v.layer.in_features) for k, v in projections.items() if v.release]
    state = {
        f"{owner}.{name}": like.new_zeros(batch, size) + value
        for owner, model, size in owners
        for name, value in model.to(like).rest().items()
    }
    for name, population in populations.items():
        if population.is_random:
            generator = torch.Generator().manual_seed(next_seed())
            counters = torch.randint(
                2**62, (batch, population.size), generator=generator, device="cpu"
            )
            state[f"{name}.{COUNTER}"] = counters.to(like.device)
    return state


def at_start(state: State, populations: Mapping[str, Population], like: Tensor) -> Saved:
    """Return one trial's variables as the state at time 0."""
    nothing = Events(like.new_empty(0, dtype=torch.int64), like.new_empty(0))
    return Saved(0, {k: v[0] for k, v in state.items()}, dict.fromkeys(populations, nothing))


def first_flight(course: Course) -> dict[str, Events]:
    """Return what each population has put out before time 0, given its first variables."""
    return {name: _first_outputs(course, name) for name in course.populations}


def _first_outputs(course: Course, name: str) -> Events:
    model = course.populations[name].model.to(course.like)
    variables = tuple(course.state[f"{name}.{key}"][:1] for key in model.rest())
    output = model.first_output(variables) if variables else course.like
    newest, size = Events.of(output.detach()), course.populations[name].size
    ages = torch.arange(course.depth(name), device=output.device)[:, None]
    return Events((newest.keys + ages * size).flatten(), newest.values.repeat(len(ages)))


def still_in_flight(course: Course, flight: Mapping[str, Events]) -> dict[str, Events]:
    """Leave out what no projection waits for, as after a delay was shortened."""
    due = {k: v.keys < course.depth(k) * course.populations[k].size for k, v in flight.items()}
    return {
        name: Events(keys[due[name]], values[due[name]]) for name, (keys, values) in flight.items()
    }


def entries(saved: Saved) -> dict[str, Tensor]:
    """Return a state as tensors by their names."""
    found = {"step": torch.tensor(saved.step, device="cpu")}
    found |= {f"state.{name}": values for name, values in saved.variables.items()}
    for name, events in saved.flight.items():
        found |= {f"flight.{name}.keys": events.keys, f"flight.{name}.values": events.values}
    return found


def of_entries(found: Mapping[str, Tensor]) -> Saved:
    """Return the state that :func:`entries` stands for."""
    variables = {k.removeprefix("state."): v for k, v in found.items() if k.startswith("state.")}
    names = [key.split(".")[1] for key in found if key.startswith("flight.")]
    flight = {k: Events(found[f"flight.{k}.keys"], found[f"flight.{k}.values"]) for k in names}
    return Saved(0 if found["step"].is_meta else int(found["step"]), variables, flight)


def checked(
    own: Mapping[str, Tensor], given: Mapping[str, Tensor], room: Mapping[str, int]
) -> Saved:
    """Return a state with stored entries in the place of its own, unless they do not fit.

    ``room`` has the number of outputs that each population can have in flight.
    """
    for name, values in given.items():
        dimensions = isinstance(values, Tensor) and values.ndim == own[name].ndim
        if not (dimensions and (name.startswith("flight.") or values.shape == own[name].shape)):
            raise RuntimeError(f"size mismatch: the stored {name} is not that of this circuit")
    saved = of_entries({**own} | {k: v.to(own[k], copy=True) for k, v in given.items()})
    for name, (keys, values) in saved.flight.items():
        ends = torch.cat([keys.new_tensor([-1]), keys, keys.new_tensor([room[name]])])
        if keys.shape != values.shape or not (ends.diff() > 0).all():
            raise RuntimeError(
                f"the stored spikes in flight from {name} are damaged, or are those of a circuit "
                "with longer delays"
            )
    return saved
