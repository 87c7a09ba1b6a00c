"""The base of every layer: synapses that conduct, remember a batch and learn from it."""

import random
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_count, check_finite, check_number
from torch_hebb.functional.coding import Coding
from torch_hebb.nn import arguments, state
from torch_hebb.nn.activations import KWinners, coding_of, firing_level_of
from torch_hebb.nn.arguments import Bounds, Device, Reduction
from torch_hebb.plasticity.signals import Reward, check_reward
from torch_hebb.plasticity.update import Update, plan
from torch_hebb.rules.base import Activity, Rule
from torch_hebb.synapses.base import DenseSynapses, Synapses
from torch_hebb.synapses.sparse import SparseSynapses
from torch_hebb.synapses.wiring import Wiring


@dataclass(eq=False)
class Batch:
    """What a layer remembers of its last batch. ``shape`` holds its leading dimensions."""

    pre: Tensor
    potential: Tensor
    post: Tensor
    shape: torch.Size
    reinforced: bool = False


class _Blueprint(NamedTuple):
    wiring: Wiring
    threshold: float | Tensor
    active_inputs: float | Tensor | None
    random_state: int


class PlasticLayer(nn.Module, ABC):
    """Masked weights that learn by local rules. :class:`DilutedLinear` explains the arguments.

    Attributes:
        weight: A frozen parameter, ``(out, in, ...)``; in a sparse layer, one value a synapse.
        plastic: Which synapses learn, shaped like ``weight``.
        cost: c_ij, shaped like ``weight``, or None for 1 everywhere.
        threshold: θ, one value a neuron.
        active_inputs: What the rates are divided by, one value a neuron.
        shape: The shape of the weights in dense form.
        last_batch: The last batch seen in training mode, or None.
    """

    weight: nn.Parameter
    plastic: Tensor
    cost: Tensor | None
    threshold: Tensor
    active_inputs: Tensor
    random_state: Tensor
    row_pointers: Tensor
    columns: Tensor
    groups = 1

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
    ) -> None:
        super().__init__()
        self.shape, self.sparse = wiring.shape, wiring.sparse
        self.activation = arguments.check_activation(activation, self.shape[0])
        self.hebbian = arguments.check_rule("hebbian", hebbian)
        self.anti_hebbian = arguments.check_rule("anti_hebbian", anti_hebbian)
        self.noise = check_number("noise", noise, 0)
        self.bounds = arguments.check_bounds(bounds)
        self.reduction = arguments.check_reduction(reduction)
        self.hebbian_traces, self.anti_hebbian_traces = state.Traces(), state.Traces()
        self.last_batch: Batch | None = None

        if seed is None:
            seed = int(torch.randint(2**62, (), device="cpu"))
        # Hashed, so that layers with consecutive seeds do not share draws.
        start = random.Random(check_count("seed", seed, least=0)).getrandbits(62)
        self._unbuilt: _Blueprint | None = _Blueprint(wiring, threshold, active_inputs, start)
        device = torch.get_default_device() if device is None else torch.device(device)
        self._build(self._unbuilt, device, arguments.check_dtype(dtype))

    @abstractmethod
    def _batch_shape(self, x: Tensor) -> torch.Size:
        """Refuse an input of the wrong shape, and return its leading dimensions."""

    @abstractmethod
    def _potential(self, x: Tensor) -> Tensor:
        """h, with the neurons along the last dimension."""

    @abstractmethod
    def _presynaptic(self, x: Tensor) -> Tensor:
        """The input as a matrix, with one row for each row of potentials."""

    @property
    def mask(self) -> Tensor:
        """Which synapses exist: a bool buffer, or in a sparse layer a sparse tensor made anew."""
        if self.sparse and isinstance(synapses := self.synapses, SparseSynapses):
            return synapses.to_coo(torch.ones_like(self.plastic))
        return super().__getattr__("mask")  # type: ignore[return-value]

    @property
    def synapses(self) -> Synapses:
        """The per-synapse tensors, with the operations that depend on how they are stored."""
        tensors = self.weight, self.plastic, self.cost
        if self.sparse:
            return SparseSynapses(*tensors, self.row_pointers, self.columns, self.shape[1])
        return DenseSynapses(*tensors, self.mask, self.groups)

    @property
    def coding(self) -> Coding:
        """Whether the layer's states are 0/1 or ±1, as its activation decides."""
        return coding_of(self.activation)

    @property
    def winner_share(self) -> float | None:
        """The fraction of the neurons that the activation lets fire, if it fixes one."""
        return self.activation.k / self.shape[0] if isinstance(self.activation, KWinners) else None

    @property
    def rules(self) -> dict[str, Rule | None]:
        """The two rules, by their slot: the name of their argument."""
        return {"hebbian": self.hebbian, "anti_hebbian": self.anti_hebbian}

    @property
    def learns(self) -> bool:
        """Whether the layer has a rule at all."""
        return self.hebbian is not None or self.anti_hebbian is not None

    @property
    def label(self) -> str:
        """How messages name the layer."""
        return f"the {type(self).__name__} of shape {self.shape}"

    def traces(self, slot: str) -> state.Traces:
        """The per-neuron state of the rule in ``slot``."""
        return getattr(self, f"{slot}_traces")

    def _build(self, blueprint: _Blueprint, device: torch.device, dtype: torch.dtype) -> None:
        """Make the tensors. On the meta device they are placeholders, and the blueprint stays."""
        wiring, threshold, active_inputs, start = blueprint
        meta = device.type == "meta"
        self.register_buffer("random_state", torch.tensor(start, device=device))
        buffers = (
            wiring.placeholders() if meta else wiring.buffers(self._generator("cpu"), device, dtype)
        )
        for name, buffer in buffers.items():
            cast = dtype if name == "cost" else None
            self.register_buffer(name, None if buffer is None else buffer.to(device, cast))
        self.weight = nn.Parameter(torch.zeros_like(self.plastic, dtype=dtype), requires_grad=False)
        if active_inputs is None:
            active_inputs = 1.0 if meta else self._expected_active_inputs()
        for name, values in {"threshold": threshold, "active_inputs": active_inputs}.items():
            vector = arguments.per_neuron(name, values, self.shape[0])
            self.register_buffer(name, vector.to(device, dtype))
        if not meta:
            if not (self.active_inputs > 0).all():
                raise ValueError(f"active_inputs must be positive, got {active_inputs}")
            self._unbuilt = None
            self.reset_parameters()

    def _expected_active_inputs(self) -> Tensor:
        fan_in = self.synapses.count(self.plastic).cpu().double()
        # The layer's mean serves all neurons, as in the papers, but hubs would overshoot with it.
        fan_in = (fan_in / 2).clamp(min=max(float(fan_in.mean()), 1))
        return fan_in if self.coding is Coding.BIPOLAR else fan_in / 2

    def _initial_weight(self, generator: torch.Generator) -> Tensor:
        """Normal weights that turn inputs of order one into potentials of order one."""
        synapses = self.weight.numel() if self.sparse else int(self.mask.count_nonzero())
        weight = self.weight.detach().to("cpu", torch.float32)  # no copy, if that is what it is
        return weight.normal_(0, max(synapses / self.shape[0], 1) ** -0.5, generator=generator)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new weights from the layer's own generator, and forget activity and traces."""
        if self.weight.is_meta:
            return
        if self._unbuilt is not None:  # made on the meta device, and brought here by to_empty()
            self._build(self._unbuilt, self.weight.device, self.weight.dtype)
            return
        self.weight.copy_(self._initial_weight(self._generator("cpu")))
        if self.bounds is not None:
            self.weight.clamp_(*self.bounds)
        self.weight.copy_(self.synapses.conducting())
        self.last_batch = None
        self.reset_traces()

    def reset_traces(self) -> None:
        """Make the rules forget their per-neuron state, as at the start of a new trial."""
        for slot in self.rules:
            self.traces(slot).write({})

    def next_seed(self) -> int:
        """Advance the layer's random state, and return a seed for one round of draws.

        The state is a counter in a buffer, so it is saved, copied, moved between devices and
        shared between processes like any other.
        """
        return int(self.random_state.add_(1))

    def _generator(self, device: Device = None) -> torch.Generator:
        return torch.Generator(device or self.weight.device).manual_seed(self.next_seed())

    def forward(self, x: Tensor) -> Tensor:
        """The neurons' states. No weight changes; in training mode, the batch is remembered."""
        x, batch_shape = self._accept(x)
        potential = self._potential(x)
        post = self.activation(potential - self.threshold.to(potential.dtype))
        if not torch.compiler.is_exporting():
            self._remember(x, potential, post, batch_shape)
        return post

    @torch.no_grad()
    def impose(self, pre: Tensor, post: Tensor) -> None:
        """Remember a batch in which a teacher, not the activation, set the neurons' states."""
        pre, batch_shape = self._accept(pre)
        potential = self._potential(pre)
        if post.shape != potential.shape:
            raise ValueError(
                f"post must have shape {tuple(potential.shape)}, got {tuple(post.shape)}"
            )
        check_finite("post", post)
        self._remember(pre, potential, post, batch_shape)

    def _accept(self, x: Tensor) -> tuple[Tensor, torch.Size]:
        if not isinstance(x, Tensor) or x.is_complex():
            kind = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"the input must be a real tensor, got {kind}; try torch.as_tensor")
        batch_shape = self._batch_shape(x)
        x = x.to(self.weight.dtype)
        check_finite("the input", x)
        return x, batch_shape

    def _remember(self, pre: Tensor, potential: Tensor, post: Tensor, shape: torch.Size) -> None:
        if self.training:  # copies, as the caller may write to these before the reward comes
            pre, post = pre.detach().clone(), post.detach().clone()
            self.last_batch = Batch(pre, potential.detach(), post, shape)

    def remembered(self) -> Batch:
        """``last_batch``, or an error if there is none."""
        if self.last_batch is None:
            raise RuntimeError(
                f"{self.label} has no activity to learn from: run a forward pass in train() mode "
                "before the update"
            )
        return self.last_batch

    def activity(self) -> Activity:
        """The remembered batch as the rules see it, in at least float32."""
        batch = self.remembered()
        like = self.weight.device, torch.promote_types(self.weight.dtype, torch.float32)
        post = batch.post.to(*like).reshape(-1, self.shape[0])
        return Activity(
            pre=self._presynaptic(batch.pre.to(*like)),
            post=post,
            potential=batch.potential.to(*like).reshape(-1, self.shape[0]),
            threshold=self.threshold.to(*like),
            plastic_sum=self.synapses.plastic_sum,
            firing_level=firing_level_of(self.activation),
            winner_share=self.winner_share,
            streams=max(len(post) // max(batch.shape[:1].numel(), 1), 1),
        )

    def hebbian_update(self) -> None:
        """Apply the reward rule to the remembered batch."""
        plan(self, {"hebbian": 1.0}).apply()

    def anti_hebbian_update(self) -> None:
        """Apply the punishment rule to the remembered batch."""
        plan(self, {"anti_hebbian": 1.0}).apply()

    def plan_update(self, reward: Reward, *, scale: float = 1.0) -> Update:
        """Work out ``scale`` · (r · Hebbian + (1 − r) · anti-Hebbian), and change nothing yet."""
        r = check_reward(reward)
        if self.hebbian is not None and self.hebbian.unsupervised:
            return plan(self, {"hebbian": 1.0}, scale)
        if isinstance(r, Tensor):
            r = r.to(torch.promote_types(self.weight.dtype, torch.float32))
        return plan(self, {"hebbian": r, "anti_hebbian": 1 - r}, scale)

    @torch.no_grad()
    def apply_change(self, change: Tensor) -> None:
        """Move the plastic synapses by ``change``, with the layer's costs, noise and bounds.

        ``change`` is shaped like ``weight``, and is overwritten.
        """
        self.check_training()
        self.synapses.add(change, noise=self.noise, bounds=self.bounds, generator=self._generator)

    def check_training(self) -> None:
        """Refuse to learn in evaluation mode."""
        if not self.training:
            raise RuntimeError(
                f"{self.label} is in eval() mode, where it keeps no activity and nothing may "
                "change: call train() before the forward pass and the update"
            )

    def get_extra_state(self) -> Tensor:
        return state.pack(self)

    def set_extra_state(self, packed: Tensor) -> None:
        self.hebbian, self.anti_hebbian = state.stored_rules(self, packed)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        state.prepare(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)
        self.last_batch = self._unbuilt = None

    def __repr__(self) -> str:
        return re.sub(r"\n.*Traces\(\)", "", super().__repr__())  # bookkeeping, not structure

    def extra_repr(self) -> str:
        settings = {**self.rules, "noise": self.noise, "bounds": self.bounds, "sparse": self.sparse}
        return "".join(f", {name}={value}" for name, value in settings.items() if value)
