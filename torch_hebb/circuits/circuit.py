"""The module that holds populations and projections, and the state between its runs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_hebb import _host
from torch_hebb._checks import check_number
from torch_hebb._resources import check_memory
from torch_hebb._stored import Pickled
from torch_hebb.circuits import requests, states
from torch_hebb.circuits.course import Course, State, check_room, known
from torch_hebb.circuits.populations import Population
from torch_hebb.circuits.projection import Projection, steps_in
from torch_hebb.circuits.recording import Recording
from torch_hebb.circuits.simulation import simulate
from torch_hebb.nn import arguments
from torch_hebb.nn.recording import active_recorder
from torch_hebb.plasticity.signals import Signal
from torch_hebb.plasticity.update import apply_updates


class Circuit(Pickled, nn.Module):
    """Populations of neurons, joined by projections, which learn as the circuit runs.

    In each step, every projection conducts what its source put out one step before, plus its delay.
    Input from outside acts at once. Every population then steps on the sum. Last, every rule sees
    what arrived as ``pre``, and its target's new output as ``post``.

    Args:
        populations: The populations, by their names: a dict, or a list of pairs.
        projections: The projections between them.
        dt: The length of a step, in seconds.
        input: The population that ``forward`` gives a tensor to. By default it is the first.
        output: The one whose outputs it then returns. By default it is the last.
        seed: Fixes the noise and the Poisson spikes. By default it is drawn from torch's global
            generator.

    Attributes:
        state: Where the last run ended: each variable as ``state["E.v"]``, with one value for each
            neuron. Write to one to set it.
        last_recording: The spikes and rates of the last run, or of the first trial of the last
            forward pass in training mode; or None. A :class:`Monitor` shows them.

    Example:
        >>> import torch_hebb as th
        >>> synapses = th.DilutedLinear(100, 10, hebbian=th.rules.PairSTDP(), bounds=(0, 1))
        >>> circuit = Circuit(
        ...     {"in": th.PoissonInput(100, rate=50.0), "out": th.Population(10)},
        ...     [th.Projection("in", "out", synapses, delay=0.002)],
        ...     dt=0.001,
        ... )
        >>> recording = circuit.run(0.1, inputs={"out": 1.2}, record=["out", "out.v"])
        >>> recording.outputs("out").shape, bool(recording.rates("out").min() > 0)
        (torch.Size([100, 10]), True)
    """

    random_state: Tensor
    like: Tensor
    last_recording: Recording | None = None

    def __init__(
        self,
        populations: dict[str, Population] | list[tuple[str, Population]],
        projections: Sequence[Projection] = (),
        *,
        dt: float = 0.001,
        input: str | None = None,
        output: str | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.populations, self.dt = dict(populations), check_number("dt", dt, 0)
        self.projections: Any = nn.ModuleDict(_named(self.populations, projections))
        self.input = known(input or next(iter(self.populations)), self.populations, "input")
        self.output = known(output or next(reversed(self.populations)), self.populations, "output")
        weight = next((each.layer.weight for each in projections), torch.empty(0))
        self.register_buffer("like", weight.new_empty(0), persistent=False)
        start = arguments.first_random_state(seed)
        self.register_buffer("random_state", torch.tensor(start, device=weight.device))
        self._check()
        self._spiking = {name for name, each in self.populations.items() if each.fires(dt)}
        self._saved = states.at_start(self._at_rest(1), self.populations, self.like)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("populations", "projections", "dt") and "_saved" in vars(self):
            raise AttributeError(
                f"a circuit's {name} cannot be changed; build another from its parts"
            )
        super().__setattr__(name, value)

    def extra_repr(self) -> str:
        return "\n".join([*(f"{k}: {v}" for k, v in self.populations.items()), f"dt={self.dt:g}"])

    @property
    def state(self) -> states.Variables:
        return states.Variables(self._saved.variables)

    @property
    def time(self) -> float:
        """The seconds that it has run since it was last reset."""
        return self._saved.step * self.dt

    def reset_state(self) -> None:
        """Go back to rest at time 0, with no spike in flight and no trace of one in any rule."""
        self._saved = states.at_start(self._at_rest(1), self.populations, self.like)
        for projection in self.projections.values():
            projection.restart()

    def run(
        self,
        seconds: float,
        inputs: Mapping[str, Any] | None = None,
        record: Iterable[str] | Mapping[str, Any] = (),
        *,
        every: float | None = None,
        signal: float | Tensor | None = None,
    ) -> Recording:
        """Go on from where the last run ended, and apply each Hebbian rule at every step.

        In ``eval()`` mode no rule is applied. If a run fails or is interrupted, nothing changes.

        Args:
            seconds: For how long, as a multiple of the step.
            inputs: Currents from outside, by population, or by receptor as in ``"E.i"``. Each is a
                number, ``(neurons,)``, or ``(steps, neurons)`` in dense or sparse form.
            record: The names of populations for their outputs, of variables such as ``"E.v"``, and
                of projections for their weights. A dict may give the last two an index of the
                entries to keep, as in ``{"E": None, "E.v": [0, 1]}``.
            every: The seconds between samples of variables and weights. By default it is one step.
            signal: A third factor, such as dopamine: a number, or one for each step. It multiplies
                the rules that are not unsupervised, or their trace of
                :class:`~torch_hebb.rules.Eligibility`.
        """
        steps = steps_in("the length of a run", seconds, self.dt)
        course = self._course(steps, {k: v[None] for k, v in self.state.items()}, learns=True)
        for name, given in dict(inputs or {}).items():
            requests.add_current(course, name, given)
        if signal is not None and self.training:
            requests.add_signal(course, signal)
        requests.add_recording(course, record, every, self._spiking)
        course.add_own_inputs(self._saved.step)
        if self._saved.step:
            course.flight = states.still_in_flight(course, self._saved.flight)
        else:
            course.flight = states.first_flight(course)
        for projection in self.projections.values():
            projection.leave_trials()
        with torch.no_grad():
            result = simulate(course)

        start, variables = self.time, {name: values[0] for name, values in result.state.items()}
        self._saved = states.Saved(self._saved.step + steps, variables, result.flight)
        outputs = {name: values[0] for name, values in result.outputs.items()}
        outputs |= {k: v.sparse(steps, self.populations[k].size) for k, v in result.spikes.items()}
        samples = {k: v.view(len(v), *course.probes[k].shape) for k, v in result.samples.items()}
        self.last_recording = Recording(self.dt, start, steps, course.every, outputs, {})
        return replace(self.last_recording, samples=samples)

    def forward(self, x: Tensor | Mapping[str, Tensor]) -> Any:
        """Run a batch of trials from rest. No weight changes, and neither does :attr:`state`.

        Args:
            x: Currents of shape ``(batch, steps, neurons)``: for the ``input`` population, or in a
                dict by population.

        Returns:
            The outputs in that shape: of the ``output`` population, or for a dict those of all.
        """
        given = dict(x) if isinstance(x, Mapping) else {self.input: x}
        for values in given.values():
            arguments.check_tensor(values)
        recorder, wants_all = active_recorder(), isinstance(x, Mapping)
        with recorder.aside("a Circuit", given.values()) if recorder else nullcontext():
            outputs = self._trials(given, wants_all=wants_all or self.training)
        return outputs if wants_all else outputs[self.output]

    def _trials(self, given: Mapping[str, Tensor], *, wants_all: bool) -> dict[str, Tensor]:
        batch, steps, *_ = (*next(iter(given.values()), self.like).shape, 0, 0)
        course = self._course(steps, self._at_rest(batch), batch=batch)
        for name, values in given.items():
            requests.add_trials(course, name, values)
        course.add_own_inputs(0)
        course.flight = states.first_flight(course)
        course.outputs = list(self.populations) if wants_all else [self.output]
        sizes = sum(self.populations[name].size for name in course.outputs)
        check_room(0, batch * steps * sizes, self.like)
        outputs = simulate(course).outputs
        if self.training:
            self._remember(course, {name: each.detach().clone() for name, each in outputs.items()})
        return outputs

    def hebbian_update(self) -> None:
        """Apply each projection's Hebbian rule to the last forward pass."""
        self._update("hebbian")

    def anti_hebbian_update(self) -> None:
        """Apply each projection's anti-Hebbian rule to the last forward pass."""
        self._update("anti_hebbian")

    def _update(self, slot: str) -> None:
        layers = [each.layer for each in self.projections.values() if each.layer.learns]
        signal = Signal(1.0, signed=True, slot=slot)
        learning = [layer for layer in layers if layer.training] or layers
        apply_updates([layer.update_for(signal, 1.0) for layer in learning])

    @torch.no_grad()
    def _remember(self, course: Course, outputs: dict[str, Tensor]) -> None:
        """Give each layer the record of a forward pass, as if it had been called on all steps."""
        fixed = any(each.has_rule for each in self.projections.values())
        for projection in (each for each in self.projections.values() if each.layer.training):
            source, age = outputs[projection.source], projection.age(self.dt)
            before = course.flight[projection.source].dense(
                course.depth(projection.source), source.shape[2]
            )
            pre = torch.cat([before[:age].expand(course.batch, -1, -1), source], 1)[
                :, : course.steps
            ]
            projection.restart()
            projection.layer.keep(
                projection.record(pre, outputs[projection.target], self.dt, fixed=fixed)
            )
        first = {k: v[0].to_sparse() if k in self._spiking else v[0] for k, v in outputs.items()}
        self.last_recording = Recording(self.dt, 0.0, course.steps, 1, first, {})

    # Checking what is asked for

    def _check(self) -> None:
        for population in self.populations.values():
            population.check(self.dt)
        for name, each in self.projections.items():
            source, target = (known(k, self.populations, name) for k in (each.source, each.target))
            each.check(self.populations[source], self.populations[target], self.dt)
            weight = each.layer.weight
            if (weight.dtype, weight.device) != (self.like.dtype, self.like.device):
                raise ValueError(
                    f"{name} has {weight.dtype} on {weight.device}, but the circuit has "
                    f"{self.like.dtype} on {self.like.device}; convert the whole circuit with to()"
                )

    def _course(self, steps: int, state: State, **options: Any) -> Course:
        self._check()
        if self.like.dtype.itemsize < 4:
            raise ValueError(f"a circuit's small steps are lost in {self.like.dtype}; use float32")
        course = Course(
            self.populations, dict(self.projections), self.dt, self.like, steps, state, **options
        )
        slots = sum(course.depth(name) * each.size for name, each in self.populations.items())
        check_memory("what is in flight", 8 * slots, "shorten the delays", self.like.device)
        return course

    def _at_rest(self, batch: int) -> State:
        return states.at_rest(self.populations, self.projections, batch, self.like, self._next_seed)

    def _next_seed(self) -> int:
        return _host.next_seed(self.random_state)

    # Torch's protocols

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {
            "_saved": states.entries(self._saved),
            "last_recording": None,
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored | {"_saved": states.of_entries(stored["_saved"])})

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._saved = states.of_entries({k: fn(v) for k, v in states.entries(self._saved).items()})
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *args)
        destination.update({prefix + k: v for k, v in states.entries(self._saved).items()})

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        own = states.entries(self._saved)
        given = {name: state_dict.pop(prefix + name) for name in own if prefix + name in state_dict}
        args[2].extend(prefix + name for name in own if name not in given)  # the missing keys
        course = Course(self.populations, self.projections, self.dt, self.like, 0, {})
        room = {name: course.depth(name) * each.size for name, each in self.populations.items()}
        self._saved = states.checked(own, given, room)
        super()._load_from_state_dict(state_dict, prefix, *args)


def _named(
    populations: Mapping[str, Population], projections: Sequence[Projection]
) -> dict[str, Projection]:
    if not populations:
        raise ValueError("a circuit needs at least one population")
    named: dict[str, Any] = {}
    for kind, parts in (
        (Population, populations.items()),
        (Projection, [(getattr(p, "name", ""), p) for p in projections]),
    ):
        for name, part in parts:
            if not isinstance(part, kind):
                raise TypeError(f"expected a th.{kind.__name__}, got {type(part).__name__}")
            if name in named or not (isinstance(name, str) and name) or "." in name:
                raise ValueError(
                    f"each population and projection needs a name of its own, with no dot, got "
                    f"{name!r}; a projection takes one as name="
                )
            named[name] = part
    if len({each.layer for each in projections}) < len(projections):
        raise ValueError("two projections have the same layer; give each its own")
    return {each.name: each for each in projections}
