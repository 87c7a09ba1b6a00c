"""What a user asks of a run or a forward pass, checked and added to its course."""

from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from torch_hebb._checks import check_finite
from torch_hebb.circuits.course import Course, Input, check_room, known
from torch_hebb.circuits.populations import COUNTER
from torch_hebb.circuits.projection import steps_in
from torch_hebb.circuits.recording import Probe


def add_current(course: Course, name: str, given: Any) -> None:
    """Add a run's input: a number, ``(neurons,)``, or ``(steps, neurons)`` in any layout."""
    population, receptor = _place(course, name)
    steps, size, like = course.steps, course.populations[population].size, course.like
    try:
        values = given if isinstance(given, Tensor) else torch.as_tensor(given, dtype=like.dtype)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"the input of {name} must hold numbers, got {given!r:.80}") from error
    if values.layout != torch.strided and values.shape == (steps, size):
        values = values.detach().to_sparse_coo().to(like).coalesce()
    elif values.shape in ((), (1,), (size,), (steps, size), (steps, 1), (1, size)):
        values = values.detach().to_dense().to(like).reshape(1, *(1, 1, *values.shape)[-2:])
    else:
        raise ValueError(
            f"the input of {name} must be a number, or have the shape ({size},), ({steps}, {size}) "
            f"or ({steps}, 1), for its neurons and the run's steps, got {tuple(values.shape)}"
        )
    check_finite(f"the input of {name}", values.values() if values.is_sparse else values)
    course.populations[population].check_input(values, course.dt)
    course.inputs.append(Input(population, receptor, values))


def add_trials(course: Course, name: str, values: Tensor) -> None:
    """Add an input of a forward pass."""
    population, receptor = _place(course, name)
    size = course.populations[population].size
    if values.shape != (course.batch, course.steps, size) or not values.numel():
        raise ValueError(
            f"the input of {name} must have the shape (batch, steps, {size}), with at least one "
            f"step and the same trials for all populations, got {tuple(values.shape)}"
        )
    if values.device != course.like.device:
        raise ValueError(f"the input of {name} is on {values.device}, not {course.like.device}")
    # On a dense tensor, to_dense would drop a forward-mode derivative.
    values = (values if values.layout is torch.strided else values.to_dense()).to(course.like.dtype)
    check_finite(f"the input of {name}", values)
    course.populations[population].check_input(values, course.dt)
    course.inputs.append(Input(population, receptor, values))


def _place(course: Course, name: str) -> tuple[str, str | None]:
    """Return the population and the receptor in a name such as ``"E"`` or ``"E.i"``."""
    names = []
    for population, each in course.populations.items():
        names += [population] if len(each.model.receptors) <= 2 else []
        names += [f"{population}.{receptor}" for receptor in each.model.receptors]
    population, _, receptor = known(name, names, "inputs").partition(".")
    return population, receptor or None


def add_signal(course: Course, signal: Any) -> None:
    """Add a third factor, unless no rule would take it."""
    values = torch.as_tensor(signal, dtype=course.like.dtype, device="cpu").detach()
    if values.shape not in ((), (course.steps,)):
        raise ValueError(
            f"signal must be a number, or one for each of the {course.steps} steps, got the shape "
            f"{tuple(values.shape)}"
        )
    check_finite("signal", values)
    if all(leaf.unsupervised for each in course.projections.values() for leaf in each.leaves()):
        raise ValueError(
            "no rule of this circuit takes a signal in a run; give a projection one that does, "
            "such as th.rules.dopamine_stdp()"
        )
    course.signal = values.expand(course.steps)


def add_recording(
    course: Course, record: Any, every: float | None, spiking: Collection[str]
) -> None:
    """Add what is to be recorded, unless it would not fit in memory."""
    record = [record] if isinstance(record, str) else record
    wanted = dict(record) if isinstance(record, Mapping) else dict.fromkeys(record)
    course.every = 1 if every is None else steps_in("every", every, course.dt)
    if not course.every:
        raise ValueError(f"every must be at least one step of {course.dt:g} s, got {every}")
    sampled = {k: v[0] for k, v in course.state.items() if not k.endswith(f".{COUNTER}")}
    sampled |= {name: each.layer.weight for name, each in course.projections.items()}
    for name, chosen in wanted.items():
        if (
            known(name, [*course.populations, *sampled], "record") not in sampled
            and chosen is not None
        ):
            raise ValueError(f"the outputs of {name} are recorded for all neurons; give it None")
    course.probes = {k: _probe(k, sampled[k], v) for k, v in wanted.items() if k in sampled}
    course.spikes = [name for name in wanted if name in spiking]
    course.outputs = [name for name in wanted if name in course.populations.keys() - spiking]

    rates = sum(course.populations[name].size for name in course.outputs)
    samples = sum(len(probe.places) for probe in course.probes.values()) / course.every
    spikes = course.dt * sum(course.populations[name].expected_spikes() for name in course.spikes)
    check_room(course.steps * spikes, course.steps * (rates + samples), course.like)


def _probe(name: str, values: Tensor, chosen: Any) -> Probe:
    places = torch.arange(values.numel(), device=values.device).view(values.shape)
    try:
        places = places if chosen is None else places[chosen]
    except (IndexError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} has the shape {tuple(values.shape)}, so {error}") from error
    return Probe(places.flatten(), places.shape)
