"""The recurrent layer of leaky rate neurons."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torch_hebb._checks import check_count, check_finite, check_number
from torch_hebb.nn.arguments import Bounds, Device, Excitatory, Reduction, per_neuron
from torch_hebb.nn.linear import PUNISHMENT_RULE, REWARD_RULE
from torch_hebb.nn.projection import Projection, Steps
from torch_hebb.nn.sequences import Lengths, check_lengths, packed_like, unpacked
from torch_hebb.plasticity.leaky_traces import LeakyTraces
from torch_hebb.rules.base import Rule
from torch_hebb.rules.miconi import Miconi
from torch_hebb.synapses.leaky import Leak, filter_back, integrate, rate_function
from torch_hebb.synapses.rewiring import Rewiring, follow
from torch_hebb.synapses.write import DivergenceError

BIAS_DEVIATION = 0.5
"""The spread of the default biases, without which tanh neurons treat u and −u alike."""

LARGEST_RATE = 1e6
"""A rate beyond this counts as running away."""


@dataclass(eq=False)
class Run:
    """What a :class:`DilutedRNN` remembers of its last pass in training mode.

    Attributes:
        start: The potentials before the first step.
        noise: The private noise, as an input current, or None.
        leak: The neurons' α, and the lengths of the trials.
        potentials: x after each step.
        steps: What each projection saw.
        earlier: For each projection, the traces of the steps before this pass, or None.
        learnt: Whether an update has been planned from it.
        ended: Which trials have been reset since, or None.
    """

    start: Tensor
    noise: Tensor | None
    leak: Leak
    potentials: Tensor
    steps: tuple[Steps, ...]
    earlier: tuple[LeakyTraces | None, ...]
    learnt: bool = False
    ended: Tensor | None = None


class DilutedRNN(nn.Module):
    """Leaky rate neurons with input and recurrent synapses that learn by local rules.

        x_i ← x_i + (dt / τ_i) (Σ_j J_ij r_j + Σ_k U_ik u_k + b_i − x_i) + noise,    r = tanh x

    Inside :class:`Feedback` or :class:`Perturbation`, U, J and b learn from a reward at the end of
    a trial, or from rewards along the way. With ``plastic=False`` the layer is a reservoir. Any
    other rule sees every step as a sample, with x as h − θ. All times are in seconds.

    Args:
        input_size: The number of input features.
        hidden_size: The number of neurons.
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
        anti_hebbian: Their punishment rule.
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
        tau: Each neuron's time constant.
        last_run: What learning needs of the last pass in training mode, or None.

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

    def __init__(
        self,
        input_size: int,
        hidden_size: int,
        *,
        tau: float | tuple[float, float] | Tensor = (0.1, 1.0),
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
        self.dt, self.stateful = check_number("dt", dt, 0), stateful
        self.noise = check_number("noise", noise, 0)
        self.kick_rate = check_number("kick_rate", kick_rate, 0, 1 / dt if dt else math.inf)
        self.kick_size = check_number("kick_size", kick_size, 0)
        if gain is not None and spectral_radius is not None:
            raise ValueError("give either gain or spectral_radius: both scale the same weights")
        if isinstance(hebbian, Miconi) and not (noise or kick_rate):
            raise ValueError("Miconi's rule learns from kicks, so set kick_rate, to 3 for example")

        if seed is None:
            seed = int(torch.randint(2**62, (), device="cpu"))
        generator = torch.Generator().manual_seed(check_count("seed", seed, least=0))
        seeds = torch.randint(2**62, (2,), generator=generator, device="cpu").tolist()
        self._initial_tau = _time_constants(tau, hidden_size, generator)
        _check_step(self.dt, self._initial_tau)
        if threshold is None:
            threshold = BIAS_DEVIATION * torch.randn(hidden_size, generator=generator, device="cpu")
        shared: dict[str, Any] = {
            "activation": nn.Tanh() if activation is None else activation,
            "hebbian": hebbian,
            "anti_hebbian": anti_hebbian,
            "noise": check_number("update_noise", update_noise, 0),
            "reduction": reduction,
            "sparse": sparse,
            "device": device,
            "dtype": dtype,
        }
        self.input = Projection(
            input_size,
            hidden_size,
            gain=check_number("input_gain", input_gain, 0),
            dilution=input_dilution,
            mask=input_mask,
            plastic=plastic is not False if input_plastic is None else input_plastic,
            excitatory=input_excitatory,
            bounds=_numbers_in(bounds),
            seed=seeds[0],
            **shared,
        )
        self.recurrent = Projection(
            hidden_size,
            hidden_size,
            gain=1.0 if gain is None else check_number("gain", gain, 0),
            radius=spectral_radius,
            dilution=dilution,
            mask=mask,
            plastic=plastic,
            cost=cost,
            threshold=threshold,
            excitatory=excitatory,
            bounds=bounds,
            seed=seeds[1],
            **shared,
        )
        self.register_buffer("tau", self._initial_tau.to(self.recurrent.weight, copy=True))
        self.state = None
        self._follow_projections()

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        self._follow_projections()

    def _follow_projections(self) -> None:
        for projection in self.projections:
            follow(projection, self)

    def rewired(self, layer: Projection, rewiring: Rewiring) -> None:
        """Move the eligibility traces along with the synapses of a projection."""
        if (run := self.last_run) is not None:
            run.earlier = tuple(
                traces._replace(values=rewiring.carry(traces.values))
                if traces is not None and projection is layer
                else traces
                for projection, traces in zip(self.projections, run.earlier, strict=True)
            )

    @property
    def projections(self) -> tuple[Projection, Projection]:
        """The input and the recurrent synapses."""
        return self.input, self.recurrent

    @property
    def activation(self) -> nn.Module:
        """The module that turns potentials into rates."""
        return self.recurrent.activation

    @property
    def bias(self) -> Tensor:
        """A copy of b, which is minus the sum of the two projections' thresholds."""
        return -(self.input.threshold + self.recurrent.threshold)

    @property
    def state(self) -> Tensor | None:
        """The potentials after the last step, ``(batch, hidden_size)``, or None at rest.

        Setting it clears the eligibility traces, and the next call starts from the new state.
        """
        return self._state

    @state.setter
    def state(self, potentials: Tensor | None) -> None:
        if potentials is not None:
            shape = tuple(potentials.shape) if isinstance(potentials, Tensor) else ()
            if len(shape) != 2 or shape[1] != self.hidden_size:
                raise ValueError(
                    f"the state must be a tensor of shape (batch, {self.hidden_size}) or None, got "
                    f"{shape or type(potentials).__name__}"
                )
            check_finite("the state", potentials)
            potentials = potentials.clone()
        self._state, self._state_was_set = potentials, True
        self.last_run: Run | None = None

    def reset_state(self, trials: Tensor | None = None) -> None:
        """Bring the neurons to rest and clear their traces, in all trials or the marked ones."""
        if trials is None or self._state is None:
            self.state = None
            return
        trials = torch.as_tensor(trials, device=self._state.device)
        if trials.dtype != torch.bool or trials.shape != self._state.shape[:1]:
            raise ValueError(
                f"trials must hold one bool for each of the {len(self._state)} running trials, "
                f"got {trials.dtype} of shape {tuple(trials.shape)}"
            )
        self._state = self._state.masked_fill(trials[:, None], 0)
        if (run := self.last_run) is not None:
            run.ended = trials.clone() if run.ended is None else run.ended | trials

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new weights, restore the time constants, and bring the neurons to rest."""
        for projection in self.projections:
            projection.reset_parameters()
        self.tau.copy_(self._initial_tau)
        self.reset_state()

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
        rates = self._run(padded, lengths, going_on=self.stateful or self._state_was_set)
        if isinstance(x, PackedSequence) and lengths is not None:
            return packed_like(rates, x, lengths)
        return rates

    def step(self, x: Tensor) -> Tensor:
        """Advance the state by one step of input, ``(batch, input_size)``, and return the rates."""
        self._check_input(x, "batch")
        return self._run(x[:, None], None, going_on=True)[:, 0]

    def simulate(
        self, x: Tensor, start: Tensor, noise: Tensor | None, leak: Leak
    ) -> tuple[Tensor, Tensor]:
        """Return the potentials and the rates for a checked input, and remember nothing."""
        current = self.input.current(x).to(start.dtype) - self.recurrent.threshold
        current = current if noise is None else current + noise
        return integrate(self.recurrent.synapses, self.activation, current, leak, start)

    def _check_input(self, x: Any, *leading: str) -> None:
        if not isinstance(x, Tensor) or x.is_complex():
            kind = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"the input must be a real tensor, got {kind}; try torch.as_tensor")
        if x.shape[len(leading) :] != (self.input_size,) or 0 in x.shape[1:]:
            raise ValueError(
                f"expected an input of shape ({', '.join(leading)}, {self.input_size}), got "
                f"{tuple(x.shape)}; give a single trial a batch dimension with x[None], and feed "
                "single steps to step() or to a layer with stateful=True"
            )

    def _run(self, x: Tensor, lengths: Lengths | None, *, going_on: bool) -> Tensor:
        weight = self.recurrent.weight
        dtype = torch.promote_types(weight.dtype, torch.float32)
        tau = self.tau.to(dtype)
        _check_step(self.dt, self.tau)
        leak = Leak((self.dt / tau).clamp_(max=1), check_lengths(lengths, x))
        x, running = x.to(weight.dtype), leak.running(x.shape[1])
        if running is not None:
            x = x.where(running[..., None], 0)
        check_finite("the input", x)
        start = self._start(len(x), tau) if going_on else tau.new_zeros(len(x), self.hidden_size)
        noise = self._draw_noise(x, leak) if self.recurrent.training else None
        potentials, rates = self.simulate(x, start, noise, leak)
        if torch.compiler.is_exporting():
            return rates.to(weight.dtype)
        self._check_bounded(potentials, rates)

        run = None
        if self.training:
            with torch.no_grad():
                earlier = self._carried_traces() if going_on else (None, None)
                # Copies, as the caller may write to the input and the output before the reward.
                before = torch.cat(
                    [rate_function(self.activation)(start)[:, None], rates[:, :-1]], 1
                )
                post, inputs = rates.clone(), (x.clone(), before)
                steps = tuple(
                    projection.record(pre, potentials, post, running)
                    for projection, pre in zip(self.projections, inputs, strict=True)
                )
            run = Run(start.detach(), noise, leak, potentials.detach(), steps, earlier)
        # Plain attributes, for which nn.Module's own assignment is needlessly slow.
        vars(self).update(
            _state=potentials[:, -1].detach().clone(), _state_was_set=False, last_run=run
        )
        return rates.to(weight.dtype)

    def _start(self, trials: int, like: Tensor) -> Tensor:
        if self._state is None:
            return like.new_zeros(trials, self.hidden_size)
        if len(self._state) != trials:
            raise ValueError(
                f"the state is that of {len(self._state)} trials, but the input has {trials}; call "
                "reset_state() before a batch of another size"
            )
        return self._state.to(like)

    def _draw_noise(self, x: Tensor, leak: Leak) -> Tensor | None:
        """Return the noise as an input current, of which a step passes on the share α."""
        if not (self.noise or self.kick_rate):
            return None
        alpha, shape = leak.rate, (*x.shape[:2], self.hidden_size)
        generator = torch.Generator(x.device).manual_seed(self.recurrent.next_seed())
        jumps = alpha.new_zeros(shape)
        if self.noise:
            jumps.normal_(generator=generator).mul_(self.noise * (alpha * (2 - alpha)).sqrt())
        if chance := self.kick_rate * self.dt:
            # A uniform draw that falls below the chance is still uniform, and gives the size too.
            draws = alpha.new_empty(shape).uniform_(0, 1 / chance, generator=generator)
            jumps.add_((2 * draws - 1).where(draws < 1, 0), alpha=self.kick_size)
        return jumps.div_(alpha)

    def _check_bounded(self, potentials: Tensor, rates: Tensor) -> None:
        if (
            torch.compiler.is_compiling()
            or torch.jit.is_tracing()
            or rates.is_meta
            or not len(rates)
        ):
            return
        # Once a potential is NaN or infinite it stays so, which the last step shows.
        largest = min(LARGEST_RATE, torch.finfo(self.recurrent.weight.dtype).max)
        bounded = type(self.activation) is nn.Tanh or rates.abs().max().item() < largest
        if bounded and math.isfinite(potentials[:, -1].sum().item()):
            return
        self.last_run = self.input.last_batch = self.recurrent.last_batch = None
        step = int((~((rates.abs() < largest) & potentials.isfinite())).any(2).any(0).nonzero()[0])
        raise DivergenceError(
            f"the rates of this DilutedRNN ran away at step {step + 1} of {rates.shape[1]}. Lower "
            "the gain or the spectral radius, scale the input down, set bounds, or use a bounded "
            "activation such as nn.Tanh(). The weights and the state are unchanged."
        )

    def _carried_traces(self) -> tuple[LeakyTraces | None, ...]:
        """Fold the last pass into the eligibility traces, which is all that is kept of it."""
        run = self.last_run
        if run is None or not (self.input.wrapped or self.recurrent.wrapped):
            return None, None
        last_step = torch.zeros_like(run.potentials)
        last_step[:, -1] = 1
        shares = filter_back(last_step, run.leak)
        carried: list[LeakyTraces | None] = []
        for projection, steps, earlier in zip(
            self.projections, run.steps, run.earlier, strict=True
        ):
            if not projection.wrapped:
                carried.append(None)
                continue
            synapses = projection.synapses
            traces = LeakyTraces.of(synapses, steps.pre.to(shares), shares, steps.real_inputs())
            traces = traces if earlier is None else earlier.followed_by(traces, synapses)
            traces = traces.after_update() if run.learnt else traces
            carried.append(traces if run.ended is None else traces.without(run.ended))
        return tuple(carried)

    def _apply(self, *args: Any, **kwargs: Any) -> "DilutedRNN":
        self.last_run = None  # its tensors would stay behind
        return super()._apply(*args, **kwargs)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self.reset_state()
        super()._load_from_state_dict(*args, **kwargs)

    def extra_repr(self) -> str:
        settings = {"noise": self.noise, "kick_rate": self.kick_rate, "stateful": self.stateful}
        chosen = "".join(f", {name}={value}" for name, value in settings.items() if value)
        return f"{self.input_size}, {self.hidden_size}, dt={self.dt}{chosen}"


def _numbers_in(bounds: Any) -> Any:
    """Return the bounds without a side that has a value for each recurrent synapse."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        return bounds
    lowest, highest = (None if getattr(side, "ndim", 0) else side for side in bounds)
    return lowest, highest


def _time_constants(tau: Any, neurons: int, generator: torch.Generator) -> Tensor:
    spread = isinstance(tau, tuple | list) and len(tau) == 2
    values = per_neuron("tau", tau, 2 if spread else neurons)
    if not (values > 0).all():
        raise ValueError(f"tau must be positive, in seconds, got {values.min():g}")
    if not spread:
        return values
    # Shuffled, so that a neuron's speed does not go with its place or its sign.
    places = torch.randperm(neurons, generator=generator, device="cpu").double()
    return values[0] * (values[1] / values[0]) ** (places / max(neurons - 1, 1))


def _check_step(dt: float, tau: Tensor) -> None:
    if torch.compiler.is_compiling() or tau.is_meta:
        return
    fastest = tau.min().item()
    if not 0 < dt <= fastest * (1 + max(torch.finfo(tau.dtype).eps, 1e-6)):
        raise ValueError(
            f"dt must be positive and at most the fastest time constant, {fastest:g} s, or the "
            f"neurons would overshoot; got dt={dt:g}. Both are in seconds: lower dt, or raise tau"
        )
