"""A circuit's steps in plain PyTorch, which is the reference on any device."""

from collections import deque

import torch
from torch import Tensor

from torch_hebb.circuits.course import Course, Result, State, check_room, joined
from torch_hebb.circuits.populations import Arrival, step
from torch_hebb.circuits.projection import Projection
from torch_hebb.circuits.recording import Events
from torch_hebb.nn.rnn.dynamics import Drive
from torch_hebb.nn.undo import all_or_nothing
from torch_hebb.plasticity.plan import plan
from torch_hebb.plasticity.update import apply_updates
from torch_hebb.synapses.base import full_precision

STRETCH = 1024
"""The spikes of so many steps are joined, as a tensor for each takes more room than they do."""


def simulate(course: Course) -> Result:
    """Take the steps of a course. If that fails, the layers are as they were."""
    state, like = dict(course.state), course.like
    recent = {
        name: deque(course.flight[name].dense(course.depth(name), 1, each.size), course.depth(name))
        for name, each in course.populations.items()
    }
    spikes = {name: list[Events]() for name in course.spikes}
    outputs = {name: [recent[name][0].expand(course.batch, -1)] for name in course.outputs}
    samples = {
        name: like.new_empty(course.steps // course.every, len(probe.places))
        for name, probe in course.probes.items()
    }
    learning = [each.layer for each in course.projections.values() if course.rows(each, None)]
    with all_or_nothing(*learning), full_precision(like.device):
        for t in range(course.steps):
            _step(course, state, recent, t)
            for name, rows in outputs.items():
                rows.append(recent[name][0])
            for name, found in spikes.items():
                found.append(Events.of(recent[name][0], t * course.populations[name].size))
                if (t + 1) % STRETCH == 0:
                    found[-STRETCH:] = [joined(found[-STRETCH:], like)]
                    check_room(sum(len(each.keys) for each in found), 0, like)
            for name, probe in course.probes.items() if (t + 1) % course.every == 0 else ():
                values = state[name] if name in state else _weights(course.projections[name])
                samples[name][t // course.every] = values.flatten()[probe.places]
        course.check_state(state)
    return Result(
        state,
        {name: Events.of(torch.stack([row[0] for row in rows])) for name, rows in recent.items()},
        {name: joined(found, like) for name, found in spikes.items()},
        {name: torch.stack(rows, 1)[:, 1:] for name, rows in outputs.items()},
        samples,
    )


def _step(course: Course, state: State, recent: dict[str, deque[Tensor]], t: int) -> None:
    """Conduct, let the neurons step, and learn."""
    dt, batch = course.dt, course.batch
    arrivals: dict[str, list[Arrival]] = {
        name: [(None, course.like.new_zeros(batch, each.size))]
        for name, each in course.populations.items()
    }
    arrived = {
        name: recent[each.source][each.age(dt) - 1].expand(batch, -1)
        for name, each in course.projections.items()
    }
    for name, projection in course.projections.items():
        x = arrived[name]
        if projection.release is not None:
            x, moved = step(
                projection.release.to(x), course.variables(name, state), [(None, x)], dt
            )
            state |= {f"{name}.{key}": values for key, values in moved.items()}
        receptors = course.populations[projection.target].model.receptors
        arrivals[projection.target] += _conducted(projection, x, receptors)
    for name, receptor, values in course.inputs:
        now = values[t].to_dense() if values.is_sparse else values[:, t % values.shape[1]]
        arrivals[name].append((receptor, now.expand_as(arrivals[name][0][1])))

    for name, population in course.populations.items():
        output, moved = population.advance(course.variables(name, state), arrivals[name], dt)
        state |= {f"{name}.{key}": values for key, values in moved.items()}
        recent[name].appendleft(output)

    signal, updates = None if course.signal is None else float(course.signal[t]), []
    for name, projection in course.projections.items():
        if rows := course.rows(projection, signal):
            layer, post = projection.layer, recent[projection.target][0]
            record = projection.record(arrived[name][:, None], post[:, None], dt)
            updates.append(plan(layer, record, layer.rules, rows, 1.0))
    apply_updates(updates)


def _conducted(projection: Projection, x: Tensor, receptors: tuple[str, ...]) -> list[Arrival]:
    synapses, x = projection.layer.synapses, projection.gain * x
    current = synapses.conduct(x)
    bias = projection.receptor, -projection.layer.threshold.expand_as(current)
    if projection.receptor is not None or len(receptors) < 2:
        return [(projection.receptor, current), bias]
    total = synapses.weigh(synapses.conducting().abs(), x.abs())
    return [*zip(receptors, Drive(current, total).received(), strict=True), bias]


def _weights(projection: Projection) -> Tensor:
    return projection.layer.synapses.conducting()
