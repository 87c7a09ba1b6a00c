"""A circuit's steps as a program of the compiled loop, in the order of the plain path."""

import torch
from torch import Tensor

from torch_hebb.circuits.course import Course, Input, Result, check_room, joined
from torch_hebb.circuits.populations import Arrival, Population, step
from torch_hebb.circuits.projection import Projection
from torch_hebb.circuits.recording import Events, Probe
from torch_hebb.loop.instructions import Conduct, Deliver, Find, Log, Move, Replay, Sample
from torch_hebb.loop.learning import Learning
from torch_hebb.loop.matrices import BySource
from torch_hebb.loop.program import Program, Writes

WORK_PER_CALL = 3 * 10**8
"""In neurons and synapses times steps. Ctrl-C is seen only between calls of the loop."""

LOGGED = 2**16
"""The spikes of a population are handed over after about so many."""


class Compiled:
    """The program of a course. Building it changes nothing, and may raise ``Uncompilable``."""

    def __init__(self, course: Course) -> None:
        self._course, self._program = course, Program(course.like.dtype)
        program, populations = self._program, course.populations
        self._state = {name: program.buffer(values[0]) for name, values in course.state.items()}
        self._outputs = {name: program.buffer(each.size) for name, each in populations.items()}
        self._events = {k: program.events(v.size, course.depth(k)) for k, v in populations.items()}
        self._weights = {
            name: BySource(
                program,
                each.layer.synapses,
                only_conducts=not (each.has_rule or name in course.probes),
            )
            for name, each in course.projections.items()
        }
        self._sums: dict[tuple[str, str | None], Tensor] = {}
        self._learning: list[Learning] = []

        arrived = {name: self._conduct(name, each) for name, each in course.projections.items()}
        for name, population in populations.items():
            self._advance(name, population)
        signal = None if course.signal is None else self._row_by_row(course.signal[None, :, None])
        for name, projection in course.projections.items():
            self._learn(name, projection, arrived[name], signal)
        for name, events in self._events.items():
            program.add(Find(self._outputs[name], events))

        self._logs = {name: self._log(name) for name in course.spikes}
        self._dense = {name: self._keep(self._outputs[name]) for name in course.outputs}
        self._samples = {name: self._sample(name, probe) for name, probe in course.probes.items()}

    # Building

    def _conduct(self, name: str, projection: Projection) -> Tensor:
        """Add what a projection conducts, and return the buffer of what arrives at it."""
        course, program = self._course, self._program
        events, age = self._events[projection.source], projection.age(course.dt)
        arrived = program.buffer(events.size)
        if (release := projection.release) is not None or course.rows(projection, None):
            program.add(Deliver(arrived, events, age))
        if release is not None:
            released, events, age = program.buffer(events.size), program.events(events.size), 0

            def terminals() -> Writes:
                state, x = self._symbols(name), self._symbol(arrived)
                return self._writes(
                    name, released, *step(release.to(x), state, [(None, x)], course.dt)
                )

            program.assign(release, terminals)
            program.add(Find(released, events))
        receptors = course.populations[projection.target].model.receptors
        reached = (projection.receptor,) if projection.receptor or not receptors else receptors
        target, *negative = (self._sum(projection.target, each) for each in reached)
        matrix, gain = self._weights[name].matrix, projection.gain * self._weights[name].factor
        program.add(Conduct(target, negative[0] if negative else None, events, age, matrix, gain))
        return arrived

    def _sum(self, population: str, receptor: str | None) -> Tensor:
        """Return the buffer in which currents add up, and which the population's step empties."""
        if receptor not in self._course.populations[population].model.receptors and receptor:
            return self._state[f"{population}.{receptor}"]
        if (population, receptor) not in self._sums:
            self._sums[population, receptor] = self._program.buffer(len(self._outputs[population]))
        return self._sums[population, receptor]

    def _advance(self, name: str, population: Population) -> None:
        course, size = self._course, population.size
        sums = [
            (receptor, buffer) for (owner, receptor), buffer in self._sums.items() if owner == name
        ]
        given = [
            (each.receptor, self._input(each)) for each in course.inputs if each.population == name
        ]
        replayed = [each.values.is_sparse for each in course.inputs if each.population == name]
        emptied = [buffer for _, buffer in sums] + [
            b for (_, b), r in zip(given, replayed, strict=True) if r
        ]
        for each in course.projections.values():
            if each.target == name and each.layer.threshold.any():
                given.append((each.receptor, self._program.buffer(-each.layer.threshold)))
        currents = sums + given or [(None, self._program.buffer(1))]

        def neurons() -> Writes:
            arrivals: list[Arrival] = [(k, self._symbol(v).expand(1, size)) for k, v in currents]
            moved = population.advance(self._symbols(name), arrivals, course.dt)
            return [*self._writes(name, self._outputs[name], *moved), *((k, 0.0) for k in emptied)]

        self._program.assign(population.model, neurons)

    def _input(self, given: Input) -> Tensor:
        if not given.values.is_sparse:
            return self._row_by_row(given.values)
        (rows, columns), (steps, size) = given.values.indices(), given.values.shape
        trials, buffer = self._course.batch, self._program.buffer(size)
        pointers = torch.bincount(rows + 1, minlength=steps + 1)
        pointers = torch.cat([pointers[:1], pointers[1:].repeat(trials)]).cumsum(0)
        values = given.values.values().repeat(trials)
        self._program.add(Replay(buffer, pointers, columns.repeat(trials), values))
        return buffer

    def _row_by_row(self, values: Tensor) -> Tensor:
        """Return a buffer that holds each step's row of ``(batch, steps, n)`` values."""
        buffer = self._program.buffer(values[0, 0])
        if values.shape[:2] != (1, 1):
            rows = values.expand(self._course.batch, self._course.steps, -1).contiguous()
            self._program.add(Move(buffer, rows, len(buffer), 0, len(buffer)))
        return buffer

    def _learn(self, name: str, projection: Projection, pre: Tensor, signal: Tensor | None) -> None:
        course, layer = self._course, projection.layer
        if rows := course.rows(projection, signal):
            sides = pre, self._outputs[projection.target]
            self._learning.append(
                Learning(self._program, layer, rows, self._weights[name], *sides, course.dt)
            )

    def _log(self, name: str) -> Log:
        events, buffer = self._events[name], self._program.buffer
        room = LOGGED + events.size
        log = Log(events, buffer(room, torch.int64), buffer(room), buffer(1, torch.int64), room)
        self._program.add(log)
        return log

    def _keep(self, output: Tensor) -> Tensor:
        rows = output.new_empty(self._course.batch, self._course.steps, len(output))
        self._program.add(Move(rows, output, len(output), len(output), 0))
        return rows

    def _sample(self, name: str, probe: Probe) -> Tensor:
        source, places = self._state.get(name), probe.places.contiguous()
        if source is None:
            source, places = self._weights[name].matrix.weights, self._weights[name].places(places)
        rows = source.new_empty(self._course.steps // self._course.every, len(places))
        self._program.add(Sample(rows, source, places, len(places), self._course.every))
        return rows

    def _symbol(self, buffer: Tensor) -> Tensor:
        return self._program.symbol(buffer, (1, len(buffer)))

    def _symbols(self, owner: str) -> dict[str, Tensor]:
        return {k: self._symbol(v) for k, v in self._course.variables(owner, self._state).items()}

    def _writes(
        self, owner: str, buffer: Tensor, output: Tensor, moved: dict[str, Tensor]
    ) -> Writes:
        return [(buffer, output), *((self._state[f"{owner}.{k}"], v) for k, v in moved.items())]

    # Running

    def simulate(self) -> Result:
        """Take the steps. The layers change only once all of them have succeeded."""
        course = self._course
        work = sum(map(len, self._outputs.values()))
        work += sum(each.size for each in self._weights.values()) // 8
        state = {name: torch.empty_like(values) for name, values in course.state.items()}
        spikes = {name: list[Events]() for name in self._logs}
        for trial in range(course.batch):
            t, end = trial * course.steps, (trial + 1) * course.steps
            self._begin(trial, t)
            while t < end:
                t = self._program.run(t, min(end, t + 1 + WORK_PER_CALL // work))
                self._empty_logs(spikes)
            for name, buffer in self._state.items():
                state[name][trial] = buffer
        course.check_state(state)
        for learning in self._learning:
            learning.check()
        flight = {name: self._in_flight(name, course.steps * course.batch) for name in self._events}
        found = {name: joined(parts, course.like) for name, parts in spikes.items()}
        for learning in self._learning:
            learning.commit()
        return Result(state, flight, found, self._dense, self._samples)

    def _begin(self, trial: int, t: int) -> None:
        for name, buffer in self._state.items() if trial else ():
            buffer.copy_(self._course.state[name][trial])
        for name, (counts, neurons, values, size, depth) in self._events.items():
            keys, outputs = self._course.flight[name]
            ages = keys // size
            slots = (t - 1 - ages) % depth
            places = slots * size + torch.arange(len(keys)) - torch.searchsorted(ages, ages)
            counts.copy_(slots.bincount(minlength=depth))
            neurons[places], values[places] = (keys % size).int(), outputs

    def _in_flight(self, name: str, t: int) -> Events:
        counts, neurons, values, size, depth = self._events[name]
        slots = (t - 1 - torch.arange(depth)) % depth
        ages = torch.repeat_interleave(counts[slots])
        places = slots[ages] * size + torch.arange(len(ages)) - torch.searchsorted(ages, ages)
        return Events(ages * size + neurons[places], values[places])

    def _empty_logs(self, spikes: dict[str, list[Events]]) -> None:
        for name, log in self._logs.items():
            count = int(log.filled)
            spikes[name].append(Events(log.keys[:count].clone(), log.values[:count].clone()))
            log.filled.zero_()
        events = sum(len(each.keys) for parts in spikes.values() for each in parts)
        check_room(events, 0, self._course.like)
