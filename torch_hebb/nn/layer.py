"""The one base of every layer: neurons on a store of synapses, their rules, and their last call."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_hebb._checks import check_finite
from torch_hebb._stored import Pickled, headers
from torch_hebb._stored.layers import upgrade_entries
from torch_hebb.functional.coding import Coding
from torch_hebb.nn import arguments, header
from torch_hebb.nn.activations import Choice, coding_of, firing_level_of, gain_of, winners_of
from torch_hebb.nn.arguments import Bounds, Device, Excitatory, Reduction
from torch_hebb.nn.habits import Habits
from torch_hebb.nn.recording import active_recorder
from torch_hebb.plasticity.credit import Credit
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.plan import plan, rows_for
from torch_hebb.plasticity.record import Record
from torch_hebb.plasticity.rules import SLOTS, Rules
from torch_hebb.plasticity.signals import Modulator, Signal
from torch_hebb.plasticity.transforms import feedback_key
from torch_hebb.plasticity.update import Update, apply_updates
from torch_hebb.rules.base import Activity, Rule
from torch_hebb.synapses import bitwise, constraints
from torch_hebb.synapses.base import as_type
from torch_hebb.synapses.matrices import MatrixStore
from torch_hebb.synapses.request import Request
from torch_hebb.synapses.store import at_least_float32
from torch_hebb.synapses.wiring import Wiring
from torch_hebb.synapses.write import write


class PlasticLayer(Pickled, Habits, MatrixStore):
    """Masked weights that learn by local rules. :class:`DilutedLinear` explains the arguments.

    Attributes:
        active_inputs: What the rates are divided by, one value for each neuron.
        pretrained: Whether :func:`convert` gave it trained weights, which take smaller steps.
        rules: Its own two rules, taken apart. A credit scheme may run it under others.
        prepared: The rules that it was last prepared for: its own, or a scheme's.
        last_record: The last call in training mode, or None.
    """

    active_inputs: Tensor
    activation: nn.Module
    hebbian: Rule | None = None
    anti_hebbian: Rule | None = None
    last_record: Record | None = None
    gain: float | None = None
    pretrained = False
    takes_feedback: ClassVar[bool] = True

    STRUCTURE: ClassVar[frozenset[str]] = frozenset(
        ("dilution", "sparse", "shape", "seed", "in_features", "out_features", "groups")
    )
    """The arguments that only the constructor can honour."""

    def __init__(
        self,
        wiring: Wiring,
        *,
        threshold: float | Tensor,
        activation: nn.Module | None,
        hebbian: Rule | None,
        anti_hebbian: Rule | None,
        active_inputs: float | Tensor | None,
        noise: float,
        bounds: Bounds,
        reduction: Reduction,
        seed: int | None,
        device: Device,
        dtype: torch.dtype | None,
        time_dim: int | None = None,
        excitatory: Excitatory = None,
    ) -> None:
        super().__init__(wiring, noise)
        self.reduction, self.time_dim = reduction, time_dim
        self.activation = activation  # type: ignore[assignment]
        self.hebbian, self.anti_hebbian = hebbian, anti_hebbian
        self.vacancies.recount = active_inputs is None
        # A layer on the meta device is built again from these, once it has left it.
        self._unbuilt: dict[str, Any] | None = {
            "wiring": vars(wiring),
            "threshold": threshold,
            "active_inputs": active_inputs,
            "bounds": bounds,
            "excitatory": constraints.check_excitatory(excitatory, self.in_features),
            "random_state": arguments.first_random_state(seed),
        }
        device = torch.get_default_device() if device is None else torch.device(device)
        self._build(self._unbuilt, device, arguments.check_dtype(dtype))

    def _build(self, given: dict[str, Any], device: torch.device, dtype: torch.dtype) -> None:
        meta, counts = device.type == "meta", given["active_inputs"]
        if isinstance(self.activation, Choice):
            self.activation.start_from(given["random_state"] // 2, device)
        self._build_synapses(Wiring(**given["wiring"]), given["random_state"], device, dtype)
        self._parameters.pop("threshold", None)
        threshold = arguments.per_neuron("threshold", given["threshold"], self.shape[0])
        self.register_buffer("threshold", threshold.to(dtype).to(device))
        self.prepare_for(self.rules)
        if counts is None:
            counts = 1.0 if meta else self._expected_active_inputs()
        counts = arguments.per_neuron("active_inputs", counts, self.shape[0])
        if not (counts > 0).all():
            raise ValueError(f"active_inputs must be positive, got {given['active_inputs']}")
        precise = torch.promote_types(dtype, torch.float32)
        self.register_buffer("active_inputs", counts.to(precise).to(device))
        signs = given["excitatory"]
        self._constrain(given["bounds"], None if signs is None else signs.to(device))
        if not meta:
            self._unbuilt = None
            self.reset_parameters()

    # What the layer is

    @property
    def in_features(self) -> int:
        """The number of presynaptic neurons or channels."""
        return self.groups * self.shape[1]

    @property
    def out_features(self) -> int:
        """The number of neurons or channels."""
        return self.shape[0]

    @property
    def coding(self) -> Coding:
        """Whether the layer's states are 0/1 or ±1, as its activation decides."""
        return coding_of(self.activation)

    @property
    def firing_level(self) -> float:
        """The state above which a neuron counts as firing."""
        return firing_level_of(self.activation)

    @property
    def winner_share(self) -> float | None:
        """The fraction of the neurons that the activation lets fire, if it fixes one."""
        winners = winners_of(self.activation)
        return None if winners is None else winners / self.shape[0]

    @property
    def learns(self) -> bool:
        """Whether the layer has a rule at all."""
        return bool(self.rules)

    def options(self) -> set[str]:
        """Return the options that are in use. A fast path serves a layer if it knows them all."""
        buffers, parameters = self._buffers, self._parameters
        used = {
            "sparse": self.sparse,
            "noise": self.noise,
            "cost": "cost" in buffers,
            "bounds": self.bounds is not None,
            "excitatory": "excitatory" in buffers,
            "time_dim": self.time_dim is not None,
            "fixed_threshold": self.fixed_threshold,
            "pretrained": self.pretrained,
            "computed_weight": "weight" not in parameters or "weight_orig" in parameters,
        }
        return {name for name, value in used.items() if value} if any(used.values()) else set()

    def _expected_active_inputs(self) -> Tensor:
        """Return the default of ``active_inputs`` for the layer's wiring and coding."""
        fan_in = self.synapses.count(self.plastic).cpu().double()
        # The layer's mean serves all neurons, as in the papers, but hubs would overshoot with it.
        fan_in = (fan_in / 2).clamp(min=max(float(fan_in.mean()), 1))
        return fan_in if self.coding is Coding.BIPOLAR else fan_in / 2

    @contextmanager
    def _changing_plasticity(self) -> Iterator[None]:
        """Let ``active_inputs`` follow, unless the user has chosen it."""
        counts = self.active_inputs
        follows = self.vacancies.recount and counts.equal(self._expected_active_inputs().to(counts))
        yield
        if follows:
            counts.copy_(self._expected_active_inputs())

    # The forward pass

    def forward(self, x: Tensor) -> Tensor:
        """Return the neurons' states. No weight changes; in training mode, the call is recorded."""
        x, recorder = self.accept(x), active_recorder()
        if recorder is not None:
            return recorder.run(self, x)
        arguments.check_values(x)
        drive = self.drive(x)
        post = self.activate(drive)
        if self.training and not torch.compiler.is_exporting():
            if bitwise.is_wrapped(drive):  # which is of no use once torch.func has returned
                self.forget()
            else:
                self.remember(x, drive, post)
        return arguments.vouch_for(post)

    def accept(self, x: Tensor) -> Tensor:
        """Return an input in the type of the weights, or refuse its kind or its shape."""
        arguments.check_tensor(x)
        if len(self.layout_of(x).shape) < 2 and self.time_dim:
            raise ValueError(
                f"a layer with time_dim=1 expects (batch, time, ...), got {tuple(x.shape)}; give a "
                "single sequence or a single step its dimension of size 1"
            )
        return as_type(x, self.tensor("weight").dtype)

    def drive(self, x: Tensor) -> Tensor:
        """Return h − θ, with the neurons along the last dimension."""
        potential = self.potential(x)
        return potential.sub_(as_type(self.tensor("threshold"), potential.dtype))

    def activate(self, drive: Tensor) -> Tensor:
        """Return the states for a drive, which stays as it is."""
        activation: Any = self._modules["activation"]
        return activation(drive.clone() if activation.__dict__.get("inplace") else drive)

    def remember(
        self, pre: Tensor, drive: Tensor, post: Tensor, rules: Rules | None = None
    ) -> Record:
        """Return the record of a call, which a credit scheme may have made under its ``rules``."""
        linear = post is drive
        if pre.requires_grad or drive.requires_grad or post.requires_grad:
            pre, drive, post = pre.detach(), drive.detach(), post.detach()
        # A scheme guards what credit needs. Anywhere else, the caller may write to these.
        if rules is None or rules.reads_activity:
            pre, post = pre.clone(), post.clone()
            drive = post if linear else drive
        return self.keep(Record(pre, drive, post, self.layout_of(pre), rules))

    def keep(self, record: Record) -> Record:
        """Return a record, which in training mode becomes ``last_record``."""
        if self.training:
            if self.vacancies.waiting is not None:
                self._notice_new_synapses(thorough=True)
            object.__setattr__(self, "last_record", record)  # nn.Module's own is slow
        return record

    def forget(self) -> None:
        """Drop the record of the last call."""
        self.last_record = None

    @torch.no_grad()
    def impose(self, pre: Tensor, post: Tensor) -> None:
        """Remember a batch in which a teacher, not the activation, set the neurons' states."""
        pre = self.accept(pre)
        check_finite("the input", pre)
        drive = self.drive(pre)
        if post.shape != drive.shape:
            raise ValueError(f"post must have shape {tuple(drive.shape)}, got {tuple(post.shape)}")
        check_finite("post", post)
        self.remember(pre, drive, post)

    # The geometry of the synapses, which is that of a matrix unless a subclass says otherwise

    def layout_of(self, x: Tensor) -> Layout:
        """Return the shape of the batch in an input, or refuse an input of the wrong shape."""
        shape = x.shape
        if not shape or shape[-1] != self.shape[1]:
            raise ValueError(
                f"expected an input of shape (..., {self.shape[1]}), got {tuple(shape)}; "
                "the features go last, so flatten or transpose it"
            )
        return Layout(shape[:-1], (), self.time_dim)

    def potential(self, x: Tensor) -> Tensor:
        """Return the potentials h, with the neurons along the last dimension."""
        if not self.sparse:
            weight, mask = self.tensor("weight"), self.tensor("mask")
            return bitwise.masked_product(F.linear, x, weight, mask)
        potential = self.synapses.conduct(self.presynaptic(x))
        return potential if x.ndim == 2 else potential.view(*x.shape[:-1], self.shape[0])

    def presynaptic(self, x: Tensor, *, gated: bool = False) -> Tensor:
        """Return an input as a matrix with a row for each row of potentials.

        For a gated rule it may have any other form that the synapses' ``outer`` takes.
        """
        return x if x.ndim == 2 else x.reshape(-1, self.shape[1])

    def send_back(self, pre: Tensor, modulator: Tensor, weights: Tensor) -> Tensor:
        """Return the credit of the input ``pre``: the modulator, sent back through ``weights``."""
        modulator = as_type(modulator, weights.dtype)
        if not self.sparse:
            return bitwise.masked_product(torch.matmul, modulator, weights, self.tensor("mask"))
        heard = self.synapses.weigh_back(weights, modulator.reshape(-1, self.shape[0]))
        return heard.reshape(*modulator.shape[:-1], self.shape[1])

    def check_feedback(self) -> None:
        """Refuse a layer through which feedback cannot pass down to its input."""

    def initial_weight(self, generator: torch.Generator) -> Tensor:
        """Return normal weights that keep activity of order one from layer to layer."""
        weight = self.weight.detach().to("cpu", torch.float32)  # no copy, if that is what it is
        gain = gain_of(self.activation) if self.gain is None else self.gain
        return weight.normal_(0, gain * self.synapses.mean_fan_in() ** -0.5, generator=generator)

    # Learning

    def recorded(self) -> Record:
        """Return ``last_record``, or raise an error if there is none."""
        if self.last_record is None:
            raise RuntimeError(
                f"{self.label} has no activity to learn from: run a forward pass in train() mode "
                "before the update, and outside vmap or any other transform of torch.func"
            )
        return self.last_record

    def activity(self) -> Activity:
        """Return the last call as the rules see it, in at least float32."""
        return self.activity_in(self.recorded())

    def activity_in(self, record: Record, *, gated: bool = False) -> Activity:
        """Return any call as the rules see it."""
        layout, weight = record.layout, self.tensor("weight")
        drive = layout.rows(record.drive, weight)
        threshold = as_type(self.tensor("threshold"), drive.dtype)
        pre = self.presynaptic(layout.for_rules(record.pre, weight), gated=gated)
        if pre.requires_grad or threshold.requires_grad:
            pre, threshold = pre.detach(), threshold.detach()
        return Activity(
            pre=pre,
            post=layout.rows(record.post, weight),
            potential=drive + threshold,
            threshold=threshold,
            plastic_sum=lambda values: self.synapses.plastic_sum(values),
            firing_level=self.firing_level,
            winner_share=self.winner_share,
            streams=layout.streams,
            dt=layout.dt,
        )

    def credit_of(
        self,
        record: Record,
        modulator: Tensor,
        rule: Rule,
        scale: Modulator,
        power: Modulator | None,
    ) -> Request | Credit:
        """Return what a rule that passes its input on asks of a call, given its modulator."""
        layout, weight = record.layout, self.tensor("weight")
        if layout.time_dim:  # the order of the rows does not matter, and this one needs no copy
            layout = layout._replace(time_dim=None)
        pre = self.presynaptic(layout.for_rules(record.pre, weight), gated=True)
        post = layout.rows(modulator, weight)
        post = post / self.tensor("active_inputs") if rule.scaled else post
        return Credit(post, pre, rule.rate, scale, power, layout.running_rows(post))

    def update_for(self, signal: Signal, scale: float) -> Update:
        """Return what a global signal asks of the last call, and change nothing yet."""
        self.check_training()
        record = self.recorded()
        rules = self.rules if record.rules is None or record.rules else record.rules  # held fixed
        if record.rules is not None and record.rules.gated and self.any_plastic:
            raise RuntimeError(
                f"{self.label} learns through a wrapper such as th.Feedback, which tells each "
                "neuron its share of the credit; pass that wrapper to th.reinforce or th.modulate"
            )
        rows = rows_for(rules.leaves, signal, record.layout, self.shape[0])
        update = plan(self, record, rules, rows, scale)
        self.note(update.requests.values())
        return update

    def note(self, requests: Iterable[Request | Credit]) -> None:
        """Mark the last call as learnt from, and keep what it asks for if a synapse could grow."""
        if (record := self.last_record) is not None:
            diluted = self.sparse or self.vacancies.waiting is not None
            record.used, record.requests = True, tuple(requests) if diluted else ()

    def hebbian_update(self) -> None:
        """Apply the Hebbian (reward) rule to the last call."""
        apply_updates([self.update_for(Signal(1.0, signed=True), 1.0)])

    def anti_hebbian_update(self) -> None:
        """Apply the anti-Hebbian (punishment) rule to the last call."""
        apply_updates([self.update_for(Signal(1.0, signed=True, slot="anti_hebbian"), 1.0)])

    def apply_change(self, change: Tensor) -> None:
        """Move the plastic synapses by ``change``, with costs, noise, signs and bounds.

        ``change`` is shaped like ``weight``. If it would make a weight NaN or infinite, it is
        refused with a :class:`DivergenceError`.
        """
        self.check_training()
        write(self.synapses, Request(values=change.detach()))

    def check_training(self) -> None:
        """Refuse to learn in evaluation mode, or if a change of the weights would be lost."""
        if not self.training:
            raise RuntimeError(
                f"{self.label} is in eval() mode, where it keeps no activity and nothing may "
                "change: call train() before the forward pass and the update"
            )
        if "weight" not in self._parameters and self.any_plastic:
            self.check_writable()

    def prepare_for(self, rules: Rules) -> None:
        """Get ready to learn by some rules, which may be a credit scheme's.

        The state of their transforms then follows the wiring. A threshold that they change becomes
        a parameter, as copies and averages of a model expect.
        """
        self.prepared = rules
        for key, transform in rules.transforms.items():
            self._transforms[key] = self._transforms[feedback_key(key)] = transform
        biased = any(leaf.rule.biased for leaf in rules.leaves) and not self.fixed_threshold
        if biased and (threshold := self._buffers.pop("threshold", None)) is not None:
            with torch.inference_mode(threshold.is_inference()):
                self._parameters["threshold"] = nn.Parameter(threshold, requires_grad=False)
            self._adopt_parameters()

    def restart_traces(self, rules: Rules, streams: Tensor | None) -> None:
        """Tell some rules that all sequences of a batch begin anew, or the marked ones."""
        kept = [leaf for leaf in rules.leaves if self.states.get(leaf.key)]
        self.states |= {k.key: k.rule.restarted(self.states[k.key], streams) for k in kept}

    def check_rewirable(self) -> None:
        for leaf in self.rules.leaves:
            for name, values in self.states.get(leaf.key, {}).items():
                if values.shape == self.shape and not leaf.rule.ordered:
                    raise ValueError(
                        f"{type(leaf.rule).__name__} keeps {name!r} with a value for each synapse, "
                        "but next_traces is for each neuron, and would not follow the synapses of "
                        f"{self.label}; keep it in a th.rules.Transform"
                    )

    def reset_traces(self) -> None:
        """Make the rules forget their per-neuron state, as at the start of a new trial."""
        for key in [key for key in self.states if key.startswith(SLOTS) and "." not in key]:
            del self.states[key]

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new weights from the layer's own generator, and forget activity and rule state."""
        self.forget()
        self.states = {}
        if self.weight.is_meta:
            return
        if self._unbuilt is not None:  # made on the meta device, and brought here by to_empty()
            self._build(self._unbuilt, self.weight.device, self.weight.dtype)
            return
        self.check_writable()
        self.weight.copy_(self.initial_weight(self.generator("cpu")))
        constraints.conform(self.synapses)
        self.feedback = None  # which a credit scheme draws anew

    # Torch's protocols

    def __setattr__(self, name: str, value: Any) -> None:
        if "_unbuilt" in self.__dict__:  # its constructor has run
            arguments.check_settable(self, name, value, self.STRUCTURE)
        if name == "activation":
            value = arguments.check_activation(value, self.shape[0])
        elif name in ("threshold", "active_inputs"):
            value = arguments.like_present(name, value, getattr(self, name))
        elif name in arguments.CHECKS:
            value = arguments.CHECKS[name](name, value)
        super().__setattr__(name, value)
        if name in SLOTS:
            self.rules = Rules(self.hebbian, self.anti_hebbian)
            self.prepare_for(self.rules)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"rules": None, "prepared": None}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        self.hebbian = self.hebbian  # which takes the rules apart again

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        counts = self.active_inputs
        super()._apply(fn, recurse)
        self.active_inputs = at_least_float32(counts, fn)  # half precision cannot hold a large one
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *args)
        packed = header.header_of(self.shape, self.sparse, self.rules, self.pretrained)
        destination[prefix + headers.KEY] = packed

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        upgrade_entries(state_dict, prefix)
        rules, found = [self.hebbian, self.anti_hebbian], header.described(self.prepared)
        if (stored := state_dict.pop(prefix + headers.KEY, None)) is None:
            args[2].append(prefix + headers.KEY)  # the missing keys
        else:
            header.check_fit(found := headers.unpack(stored), self.shape, self.sparse, self.label)
            rules = header.stored_rules(found, self.rules, self.label)
        built_in = not header.names_own_class(found)
        self._load(state_dict, prefix, *args, whole=stored is not None, built_in=built_in)
        self.hebbian, self.anti_hebbian = rules
        if stored is not None:
            self.pretrained = "pretrained" in found
        self.forget()
        if not self.weight.is_meta:  # a state that has nothing for this layer leaves it unbuilt
            self._unbuilt = None

    def _materialize(self, device: torch.device, *, complete: bool) -> None:
        super()._materialize(device, complete=complete)
        if self._unbuilt is not None and not complete:
            self.reset_parameters()  # so that what the state lacks is as the constructor was told

    def extra_repr(self) -> str:
        share = bounds = None
        if (signs := self.excitatory) is not None:
            share = "..." if signs.is_meta else f"{signs.to(torch.float32).mean():.3g}"
        if self.bounds is not None:
            sides = zip(self.bounds, (self.lower_bound, self.upper_bound), strict=True)
            bounds = "({}, {})".format(*(both if own is None else "tensor" for both, own in sides))
        chosen = {slot: getattr(self, slot) for slot in (*SLOTS, "noise")}
        chosen |= {"excitatory": share, "bounds": bounds, "sparse": self.sparse}
        text = "".join(f", {name}={value}" for name, value in chosen.items() if value)
        return text if self.time_dim is None else f"{text}, time_dim={self.time_dim}"
