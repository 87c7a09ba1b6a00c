"""The recurrent layer: one population of neurons, with synapses from outside and from itself."""

from typing import Any, Self, cast

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torch_hebb._checks import check_count, check_finite, check_number
from torch_hebb._fast_paths import hooked
from torch_hebb._files.tensors import check_stored
from torch_hebb._stored import Pickled
from torch_hebb.neurons import Leaky, NeuronModel
from torch_hebb.nn import arguments
from torch_hebb.nn.arguments import Bounds, Device, Excitatory, Reduction, check_tensor
from torch_hebb.nn.linear import PUNISHMENT_RULE, REWARD_RULE, DilutedLinear
from torch_hebb.nn.recording import active_recorder
from torch_hebb.nn.rnn import dynamics, settings
from torch_hebb.nn.rnn.conduction import Conduction
from torch_hebb.nn.rnn.continuity import Continuity, is_recomputing, is_transformed
from torch_hebb.nn.rnn.dynamics import Cells, Drive, Trajectory
from torch_hebb.nn.rnn.eligibility import TrialRecord
from torch_hebb.nn.rnn.simulation import Simulation
from torch_hebb.nn.sequences import Lengths, check_lengths, packed_like, unpacked
from torch_hebb.plasticity.signals import Signal
from torch_hebb.plasticity.update import apply_updates
from torch_hebb.rules.base import Rule
from torch_hebb.synapses.rewiring import Rewiring

BIAS_DEVIATION = 0.5
"""The spread of the default biases, without which tanh neurons treat u and −u alike."""

MODEL_BIAS = 0.75
"""Their mean under any other model, so that some neurons with a threshold of 1 fire at rest."""

TAU = 0.1, 1.0
"""The default range of the time constants."""


class DilutedRNN(Pickled, nn.Module):
    """Neurons with input and recurrent synapses that learn by local rules.

    By default they are leaky rate neurons:

        x_i ← x_i + (dt / τ_i) (Σ_j J_ij r_j + Σ_k U_ik u_k + b_i − x_i) + noise,    r = tanh x

    Inside :class:`Feedback` or :class:`Perturbation`, U, J and b learn from a reward at the end of
    a trial, or from rewards along the way. With ``plastic=False`` the layer is a reservoir. Any
    other rule sees every step as a sample, with x as h − θ. All times are in seconds.

    Args:
        input_size: The number of input features.
        hidden_size: The number of neurons.
        neurons: Another :class:`~torch_hebb.neurons.NeuronModel`, in place of ``tau`` and
            ``activation``. Its current is Σ J r + Σ U u + b, where r is its own last output.
        tau: The time constants: one for all neurons, a tensor with one for each, or a
            ``(shortest, longest)`` range over which they are spread logarithmically.
        dt: The length of a step, which may not exceed any time constant.
        gain: The initial J has the standard deviation ``gain`` / √(synapses of a neuron), and so a
            spectral radius near ``gain``. The default is 1.
        spectral_radius: In place of ``gain``, the exact spectral radius of the initial J.
        input_gain: The same as ``gain`` for U. The default suits inputs of about 0 to 1.
        threshold: −b, as one number or one for each neuron. By default it is drawn at random.
        activation: Turns potentials into rates. The default is ``nn.Tanh()``.
        noise: The standard deviation that private Gaussian noise gives an isolated neuron's
            potential, at any ``dt``. Like the kicks, it acts in training mode only.
        kick_rate: How many times a second each neuron's potential jumps, for ``rules.Miconi``.
        kick_size: The jumps are uniform within plus or minus this.
        stateful: Whether each call goes on from where the last one ended. By default a call is a
            whole trial, which starts from rest.
        dilution: The probability that a recurrent synapse is absent.
        mask: Which recurrent synapses exist, ``[post, pre]``, in place of ``dilution``.
        input_dilution: The probability that an input synapse is absent.
        input_mask: Which input synapses exist, ``(hidden_size, input_size)``.
        plastic: Which recurrent synapses learn. False freezes the input synapses too.
        input_plastic: Which input synapses learn.
        cost: The cost of changing each recurrent synapse.
        excitatory: Dale's law for J: the share of the neurons that are excitatory, or one bool for
            each. A tanh rate then stands for the deviation from a baseline rate.
        input_excitatory: Dale's law for U, with one sign for each input.
        hebbian: The reward rule of both projections.
        input_hebbian: Another reward rule for the input synapses, such as one with its own rate.
        anti_hebbian: The punishment rule of both projections.
        bounds: ``(lowest, highest)`` for the plastic weights. A number bounds both projections, and
            a tensor bounds each recurrent synapse.
        update_noise: The noise on each change of a weight, which other layers call ``noise``.
        reduction: Whether a change is the sum or the mean over the steps of a batch.
        sparse: Whether to store only the synapses that exist.
        seed: Fixes the wiring, the weights, the order of the time constants and all noise.
        device: Where the layer lives.
        dtype: The type of the weights. The neurons are simulated in at least float32.

    Attributes:
        input: The synapses U, as a :class:`DilutedLinear`.
        recurrent: The synapses J, likewise.
        tau: Each leaky neuron's time constant, or None if ``neurons`` was given.
        continuity: Where the layer stands between two calls.

    Shape:
        ``(batch, time, input_size)`` to ``(batch, time, hidden_size)``. A ``PackedSequence`` gives
        a ``PackedSequence``. A stateful layer also takes one step, ``(batch, input_size)``.

    Example:
        >>> rnn = DilutedRNN(2, 50, dilution=0.5, seed=0)
        >>> rnn(torch.ones(4, 30, 2)).shape
        torch.Size([4, 30, 50])
        >>> rnn.step(torch.zeros(4, 2)).shape  # the 31st step of the same four trials
        torch.Size([4, 50])
    """

    tau: Tensor
    _model: NeuronModel | None = None

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        *,
        tau: float | tuple[float, float] | Tensor = TAU,
        neurons: NeuronModel | None = None,
        dt: float = 0.01,
        gain: float | None = None,
        spectral_radius: float | None = None,
        input_gain: float = 4.0,
        threshold: float | Tensor | None = None,
        activation: nn.Module | None = None,
        noise: float = 0.0,
        kick_rate: float = 0.0,
        kick_size: float = 0.5,
        stateful: bool = False,
        dilution: float = 0.0,
        mask: Tensor | None = None,
        input_dilution: float = 0.0,
        input_mask: Tensor | None = None,
        plastic: bool | Tensor | None = None,
        input_plastic: bool | Tensor | None = None,
        cost: Tensor | None = None,
        excitatory: Excitatory = None,
        input_excitatory: Excitatory = None,
        hebbian: Rule | None = REWARD_RULE,
        input_hebbian: Rule | None = None,
        anti_hebbian: Rule | None = PUNISHMENT_RULE,
        bounds: Bounds = None,
        update_noise: float = 0.0,
        reduction: Reduction = "sum",
        sparse: bool = False,
        seed: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.input_size = check_count("input_size", input_size)
        self.hidden_size = check_count("hidden_size", hidden_size)
        self.dt, self.stateful, self.noise = dt, stateful, noise
        self.kick_rate, self.kick_size = kick_rate, kick_size
        if gain is not None and spectral_radius is not None:
            raise ValueError("give either gain or spectral_radius: both scale the same weights")
        for rule in hebbian, input_hebbian:
            self._check_kicks(rule)

        if seed is None:
            seed = int(torch.randint(2**62, (), device="cpu"))
        generator = torch.Generator().manual_seed(check_count("seed", seed, least=0))
        seeds = torch.randint(2**62, (2,), generator=generator, device="cpu").tolist()
        self._initial_tau, bias = None, 0.0
        if neurons is None:
            self._initial_tau = settings.time_constants(tau, hidden_size, generator)
            settings.check_step(self.dt, self._initial_tau)
        elif activation is not None or not (isinstance(tau, tuple | list) and (*tau,) == TAU):
            raise ValueError("tau and activation are for leaky neurons; set the fields of neurons")
        else:
            settings.check_model(neurons, hidden_size, self.dt)
            self._model, activation, bias = neurons, nn.Identity(), MODEL_BIAS
        if threshold is None:
            draws = torch.randn(hidden_size, generator=generator, device="cpu")
            threshold = BIAS_DEVIATION * draws - bias
        shared: dict[str, Any] = {
            "activation": nn.Tanh() if activation is None else activation,
            "anti_hebbian": anti_hebbian,
            "noise": check_number("update_noise", update_noise, 0),
            "reduction": reduction,
            "time_dim": 1,
            "sparse": sparse,
            "device": device,
            "dtype": dtype,
        }
        self.input = DilutedLinear(
            input_size,
            hidden_size,
            gain=check_number("input_gain", input_gain, 0),
            dilution=input_dilution,
            mask=input_mask,
            plastic=plastic is not False if input_plastic is None else input_plastic,
            excitatory=input_excitatory,
            bounds=settings.numbers_in(bounds),
            seed=seeds[0],
            hebbian=hebbian if input_hebbian is None else input_hebbian,
            **shared,
        )
        self.recurrent = DilutedLinear(
            hidden_size,
            hidden_size,
            gain=1.0 if gain is None else check_number("gain", gain, 0),
            spectral_radius=spectral_radius,
            dilution=dilution,
            mask=mask,
            plastic=plastic,
            cost=cost,
            threshold=threshold,
            excitatory=excitatory,
            bounds=bounds,
            seed=seeds[1],
            hebbian=hebbian,
            **shared,
        )
        initial, weight = self._initial_tau, self.recurrent.weight
        self.register_buffer("tau", None if initial is None else initial.to(weight, copy=True))
        self.continuity = Continuity()
        self.input.follow(self)
        self.recurrent.follow(self)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"continuity": vars(self.continuity) | {"link": None}}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        self.continuity = Continuity(**cast(dict[str, Any], self.continuity))
        self.input.follow(self)
        self.recurrent.follow(self)

    def __setattr__(self, name: str, value: Any) -> None:
        if hasattr(self, "continuity"):  # it has been built
            arguments.check_settable(self, name, value, settings.STRUCTURE)
            if name in ("tau", "activation") and self._model is not None:
                raise AttributeError(f"this DilutedRNN's neurons are {self._model}, with no {name}")
        if name in settings.ELSEWHERE and arguments.is_ours(self):
            advice = settings.ELSEWHERE[name]
            raise AttributeError(f"setting a DilutedRNN's {name} has no effect; {advice}")
        if name == "hebbian":
            self._check_kicks(value)
        if name in settings.SHARED or name == "plastic":
            both = name in settings.SHARED or isinstance(value, bool)
            for projection in self.projections if both else [self.recurrent]:
                setattr(projection, name, value)
            return
        if name in ("dt", "noise", "kick_size"):
            value = check_number(name, value, 0)
        elif name == "kick_rate":
            value = check_number(name, value, 0, 1 / self.dt if self.dt else torch.inf)
        elif name == "tau" and not (isinstance(value, Tensor) and value.shape == self.tau.shape):
            order = torch.Generator().manual_seed(0)
            value = settings.time_constants(value, self.hidden_size, order).to(self.tau)
        super().__setattr__(name, value)

    def _check_kicks(self, rule: Rule | None) -> None:
        if isinstance(rule, Rule) and rule.exploratory and not (self.noise or self.kick_rate):
            raise ValueError("Miconi's rule learns from kicks, so set kick_rate, to 3 for example")

    def rewired(self, layer: nn.Module, rewiring: Rewiring) -> None:
        """Move the eligibility traces along with the synapses of a projection."""
        if (record := self.last_record) is not None:
            *_, first = record.history()
            earlier = first.earlier[self.projections.index(layer)]
            earlier[:] = [each._replace(values=rewiring.carry(each.values)) for each in earlier]

    @property
    def last_record(self) -> TrialRecord | None:
        """The last call in training mode, or None."""
        return self.continuity.record

    @property
    def projections(self) -> tuple[DilutedLinear, DilutedLinear]:
        """The input and the recurrent synapses."""
        return self._modules["input"], self._modules["recurrent"]  # type: ignore[return-value]

    @property
    def neurons(self) -> NeuronModel:
        """The model of the neurons."""
        return self._model or Leaky(self.tau, dynamics.rate_function(self.activation))

    @property
    def activation(self) -> nn.Module:
        """The module that turns potentials into rates."""
        return self.recurrent.activation

    @property
    def hebbian(self) -> Rule | None:
        """The Hebbian rule of the recurrent synapses. Setting it sets that of both projections."""
        return self.recurrent.hebbian

    @property
    def anti_hebbian(self) -> Rule | None:
        """The anti-Hebbian rule, likewise."""
        return self.recurrent.anti_hebbian

    @property
    def bias(self) -> Tensor:
        """A copy of b, which is minus the sum of the two projections' thresholds."""
        return -(self.input.threshold + self.recurrent.threshold)

    @property
    def state(self) -> Tensor | None:
        """The potentials after the last step, ``(batch, hidden_size)``, or None at rest.

        If ``neurons`` was given, it is ``(batch, variables + 1, hidden_size)``, with the last
        output after the model's variables. Setting it clears the eligibility traces, and the next
        call starts from the new state. Calls in evaluation mode go on from it too, but training
        then resumes where it stood.
        """
        if self.training:
            self.continuity.resume()
        return None if self.continuity.state is None else self._shown(self.continuity.state)

    @state.setter
    def state(self, state: Tensor | None) -> None:
        whole = None if state is None else self._whole(state).clone()
        self.continuity.set(whole, training=self.training)

    def _shown(self, state: Tensor) -> Tensor:
        """Return a state as users have it. A leaky neuron's output follows from its potential."""
        return state if self._model else state[:, 0]

    def _whole(self, state: Tensor) -> Tensor:
        """Check a user's state, and return it with the output."""
        shape = tuple(state.shape) if isinstance(state, Tensor) else ()
        wanted = (*([len(self._model.rest()) + 1] if self._model else []), self.hidden_size)
        if shape[1:] != wanted:
            raise ValueError(
                f"the state must be a tensor of shape (batch, {', '.join(map(str, wanted))}) or "
                f"None, got {shape or type(state).__name__}"
            )
        check_finite("the state", state)
        state = state.to(self._zeros(0))
        return state if self._model else self._cells().state_of((state,))

    def _zeros(self, *leading: int) -> Tensor:
        """Return zeros with the neurons last, in the type that they are simulated in."""
        weight = self.recurrent.weight
        dtype = torch.promote_types(weight.dtype, torch.float32)
        return weight.new_zeros(*leading, self.hidden_size, dtype=dtype)

    def _rest(self, trials: int) -> Tensor:
        return self._cells().at_rest(self._zeros(trials))

    def _cells(self, running: Tensor | None = None) -> Cells:
        if self._model is not None:
            settings.check_model(self._model, self.hidden_size, self.dt)
            return Cells(self._model.to(self._zeros(0)), self.dt, running)
        settings.check_step(self.dt, tau := self.tau)
        tau = tau.to(torch.promote_types(tau.dtype, torch.float32)).clamp(min=self.dt)
        model = Leaky(tau, dynamics.rate_function(self.activation))
        return Cells(model, self.dt, running, leak=self.dt / tau)

    def reset_state(self, trials: Tensor | None = None) -> None:
        """Bring the neurons to rest and clear their traces, in all trials or the marked ones."""
        if trials is None or (state := self.state) is None:
            self.state = None
            return
        trials = torch.as_tensor(trials, device=state.device)
        if trials.dtype != torch.bool or trials.shape != state.shape[:1]:
            raise ValueError(
                f"trials must hold one bool for each of the {len(state)} running trials, "
                f"got {trials.dtype} of shape {tuple(trials.shape)}"
            )
        self.continuity.reset(trials, self._rest(len(state)).to(state), training=self.training)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new weights, restore the time constants, and bring the neurons to rest."""
        for projection in self.projections:
            projection.reset_parameters()
        if self._initial_tau is not None:
            self.tau.copy_(self._initial_tau)
        self.continuity = Continuity()

    def forward(self, x: Any, lengths: Lengths | None = None) -> Any:
        """Return the rates after each step. No weight changes.

        Args:
            x: The input, ``(batch, time, input_size)`` or a ``PackedSequence``.
            lengths: The number of steps in each trial. The rest is padding, which is ignored: the
                trial's last rates are repeated through it, and no rule learns from it.
        """
        if self.stateful and isinstance(x, Tensor) and x.ndim < 3 and lengths is None:
            return self.step(x)
        padded, lengths = unpacked(x, lengths)
        self._check_input(padded, "batch", "time")
        rates, _ = self._run(padded, lengths, going_on=self.stateful)
        if isinstance(x, PackedSequence) and lengths is not None:
            return packed_like(rates, x, lengths)
        return rates

    def step(self, x: Tensor) -> Tensor:
        """Advance the state by one step of input, ``(batch, input_size)``, and return the rates."""
        self._check_input(x, "batch")
        return self._run(x[:, None], None, going_on=True)[0][:, 0]

    def advance(
        self, x: Tensor, state: Tensor | None = None, lengths: Lengths | None = None
    ) -> tuple[Tensor, Tensor]:
        """Go on from a given state, and return the rates and the new state, as ``nn.GRU`` does.

        The result depends on nothing that the layer remembers, so it can be exported or
        checkpointed, and a gradient passes through the state. The eligibility traces go on if the
        state is that in which the last call ended.

        Args:
            x: Some steps, ``(batch, time, input_size)``, or one, ``(batch, input_size)``.
            state: As :attr:`state` has it, or None for rest.
            lengths: As for :meth:`forward`.
        """
        one_step = isinstance(x, Tensor) and x.ndim < 3
        self._check_input(x, *("batch", "time")[: 2 - one_step])
        start = self._rest(x.shape[0]) if state is None else self._whole(state)
        if start.shape[0] != x.shape[0]:
            raise ValueError(
                f"the state is that of {len(start)} trials, but the input has {len(x)}"
            )
        rates, end = self._run(x[:, None] if one_step else x, lengths, passed=start)
        return rates[:, 0] if one_step else rates, self._shown(end).clone()

    def hebbian_update(self) -> None:
        """Apply the Hebbian (reward) rule of both projections to the last call."""
        self._apply_rule("hebbian")

    def anti_hebbian_update(self) -> None:
        """Apply the anti-Hebbian (punishment) rule of both projections to the last call."""
        self._apply_rule("anti_hebbian")

    def _apply_rule(self, slot: str) -> None:
        signal, learning = Signal(1.0, True, slot), [p for p in self.projections if p.training]
        apply_updates([each.update_for(signal, 1.0) for each in learning or self.projections])

    def _check_input(self, x: Any, *leading: str) -> None:
        check_tensor(x)
        if x.shape[len(leading) :] != (self.input_size,) or 0 in x.shape[1:]:
            raise ValueError(
                f"expected an input of shape ({', '.join(leading)}, {self.input_size}), got "
                f"{tuple(x.shape)}; give a single trial a batch dimension with x[None], and feed "
                "single steps to step() or to a layer with stateful=True"
            )

    def _run(
        self,
        x: Tensor,
        lengths: Lengths | None,
        *,
        going_on: bool = False,
        passed: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Return the rates and the last state. :meth:`Continuity.begin` explains the options."""
        dtype, running, outside = self.recurrent.weight.dtype, None, None
        x = x.to(dtype)
        if (counts := check_lengths(lengths, x)) is not None:
            running = torch.arange(x.shape[1], device=x.device) < counts[:, None]
            x = x.where(running[..., None], 0)
        cells, ends = self._cells(running), []
        if hooked(self.input):
            outside = (conduction := Conduction(self.input, cells))(x)
            x = conduction.arrived[0]

        def advance(x: Tensor) -> tuple[Tensor, Any]:
            found, record = self._advance(x, cells, outside, going_on=going_on, passed=passed)
            ends.append(found.end)
            return found.outputs, record

        if (recorder := active_recorder()) is None:
            rates, _ = advance(x)
        else:
            rates = recorder.run_trials(self, x, advance)
        # A replay does not advance, and starts each call from the state that it had in the pass.
        return rates.to(dtype), ends[0] if ends else cast(Tensor, passed)

    def _advance(
        self,
        x: Tensor,
        cells: Cells,
        outside: Drive | None,
        *,
        going_on: bool,
        passed: Tensor | None,
    ) -> tuple[Trajectory, TrialRecord | None]:
        """Return what the neurons do, and its record if anything is to learn from it."""
        kept, learning = self.continuity, self.training or active_recorder() is not None
        given = kept.begin(x.shape[0], passed, going_on=going_on, learning=learning)
        zeros = self._zeros(x.shape[0])
        start = cells.at_rest(zeros) if given is None else given.to(zeros)
        simulation = Simulation(self.projections, cells, start, self._draw_noise(x, cells))
        found, record = simulation.run(x, outside), None
        if is_recomputing() or (is_transformed() and not going_on):
            return found, None
        try:
            dynamics.check_bounded(found, self.activation, x)
        except FloatingPointError:
            for each in (kept, *self.projections) if learning else ():
                each.forget()
            raise

        if learning:
            if passed is not None and kept.state is not None:
                going_on = self._shown(start).equal(self._shown(kept.state).to(start))
            kept.hand_on(record := simulation.record(x, found), self.projections, going_on=going_on)
            self.keep(record)
        else:
            kept.set_aside()
        kept.end(found, own=passed is None, went_on=going_on)
        return found, record

    def _draw_noise(self, x: Tensor, cells: Cells) -> Tensor | None:
        if not ((self.noise or self.kick_rate) and self.recurrent.training):
            return None
        if is_recomputing():
            raise RuntimeError(
                "gradient checkpointing would run this DilutedRNN again with other noise, and give "
                "a wrong gradient; call it outside the checkpoint, or add the noise to its input"
            )
        check_finite("the input", x)  # before the random state moves on
        zeros, generator = self._zeros(*x.shape[:2]), self.recurrent.generator()
        sizes = {"noise": self.noise, "kick_rate": self.kick_rate, "kick_size": self.kick_size}
        return dynamics.draw_noise(cells, zeros, generator, **sizes)

    def keep(self, record: TrialRecord) -> None:
        """In training mode, make a record the last one."""
        self.continuity.record, self.continuity.ended = record if self.training else None, None

    def forget(self) -> None:
        """Drop the record of the last call, and with it the eligibility traces."""
        self.continuity.forget()

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        self.forget()  # its tensors would stay behind
        return super()._apply(*args, **kwargs)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *args)
        if self.stateful and (state := self.continuity.of_training()) is not None:
            destination[prefix + "state"] = state.detach()

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        state = state_dict.pop(prefix + "state", None)
        if state is not None and self.stateful:
            state = check_stored(name := "the stored state of a DilutedRNN", state)
            shape = *state.shape[:1], len(self.neurons.rest()) + 1, self.hidden_size
            check_finite(name, check_stored(name, state, shape))
            self.continuity = Continuity(state.clone())
        else:
            self.continuity = Continuity()
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        options = {name: getattr(self, name) for name in ("noise", "kick_rate", "stateful")}
        options["neurons"] = self._model
        chosen = "".join(f", {name}={value}" for name, value in options.items() if value)
        return f"{self.input_size}, {self.hidden_size}, dt={self.dt}{chosen}"
