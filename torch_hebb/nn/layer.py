"""The base of every layer: it runs a batch, remembers it, and plans what to learn from it."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_finite
from torch_hebb.functional.coding import Coding
from torch_hebb.nn import arguments, state
from torch_hebb.nn.activations import Choice, coding_of, firing_level_of, winners_of
from torch_hebb.nn.arguments import Bounds, Device, Excitatory, Reduction
from torch_hebb.nn.rewirable import RewirableModule, merge_pruning
from torch_hebb.nn.wired import Blueprint
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.normalization import measure
from torch_hebb.plasticity.plan import Drive, as_type, plan, power_of
from torch_hebb.plasticity.signals import Modulator, Reward, check_reward
from torch_hebb.plasticity.update import Update
from torch_hebb.rules.base import Activity, Rule
from torch_hebb.synapses.base import Synapses
from torch_hebb.synapses.change import Change
from torch_hebb.synapses.wiring import Wiring
from torch_hebb.synapses.write import write


@dataclass(eq=False)
class Batch:
    """What a layer remembers of its last batch.

    Attributes:
        shape: The leading dimensions of the input.
        reinforced: Whether an update has been planned from it.
        asked: The terms of that update, each as its two factors ``post, pre``.
    """

    pre: Tensor
    potential: Tensor
    post: Tensor
    shape: torch.Size
    reinforced: bool = False
    asked: Sequence[Any] = field(default=(), kw_only=True)


_Blueprint = Blueprint  # the name in pickles of layers on the meta device


class PlasticLayer(RewirableModule, ABC):
    """Masked weights that learn by local rules. :class:`DilutedLinear` explains the arguments.

    Attributes:
        last_batch: The last batch seen in training mode, or None.
        wrapped: Whether :class:`Feedback` or :class:`Perturbation` supplies the layer's modulator.
        borrows: Whether the caller vouches that nothing will write to this pass's input or output.
    """

    hebbian_traces: state.Traces
    anti_hebbian_traces: state.Traces
    normalizer_traces: state.Traces
    wrapped = borrows = False
    time_dim: int | None = None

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
        super().__init__(
            wiring,
            threshold=threshold,
            active_inputs=active_inputs,
            noise=noise,
            bounds=bounds,
            excitatory=excitatory,
            seed=seed,
        )
        self.activation = arguments.check_activation(activation, self.shape[0])
        self.hebbian = arguments.check_rule("hebbian", hebbian)
        self.anti_hebbian = arguments.check_rule("anti_hebbian", anti_hebbian)
        self.reduction = arguments.check_reduction(reduction)
        self.time_dim = arguments.check_time_dim(time_dim)
        self._add_missing_traces()
        self.last_batch: Batch | None = None
        device = torch.get_default_device() if device is None else torch.device(device)
        assert self._unbuilt is not None
        self._build(self._unbuilt, device, arguments.check_dtype(dtype))

    def _add_missing_traces(self) -> None:
        """Register the rules' state, which a layer pickled by an earlier release may lack."""
        for name in state.TRACES:
            if not hasattr(self, name):
                self.add_module(name, state.Traces())

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        self._add_missing_traces()

    @abstractmethod
    def _batch_shape(self, x: Tensor) -> torch.Size:
        """Refuse an input of the wrong shape, and return its leading dimensions."""

    @abstractmethod
    def _potential(self, x: Tensor) -> Tensor:
        """Return the potentials h, with the neurons along the last dimension."""

    @abstractmethod
    def _presynaptic(self, x: Tensor) -> Tensor:
        """Return the input as a matrix, with one row for each row of potentials."""

    @abstractmethod
    def send_back(self, credit: Tensor) -> Tensor:
        """Carry credit, shaped like the last potentials, through the feedback synapses.

        Returns:
            What each presynaptic neuron hears, shaped like the last input.
        """

    @property
    def coding(self) -> Coding:
        """Whether the layer's states are 0/1 or ±1, as its activation decides."""
        return coding_of(self.activation)

    @property
    def winner_share(self) -> float | None:
        """The fraction of the neurons that the activation lets fire, if it fixes one."""
        winners = winners_of(self.activation)
        return None if winners is None else winners / self.shape[0]

    @property
    def rules(self) -> dict[str, Rule | None]:
        """The two rules, by their slot: the name of their argument."""
        return {"hebbian": self.hebbian, "anti_hebbian": self.anti_hebbian}

    @property
    def learns(self) -> bool:
        """Whether the layer has a rule at all."""
        return self.hebbian is not None or self.anti_hebbian is not None

    def traces(self, slot: str) -> state.Traces:
        """Return the per-neuron state of the rule in ``slot``, or that of the ``"normalizer"``."""
        return getattr(self, f"{slot}_traces")

    def _build(self, blueprint: Blueprint, device: torch.device, dtype: torch.dtype) -> None:
        if isinstance(self.activation, Choice):
            self.activation.random_state = torch.tensor(blueprint.random_state // 2, device=device)
        super()._build(blueprint, device, dtype)

    def reset_parameters(self) -> None:
        """Draw new weights from the layer's own generator, and forget activity and traces."""
        super().reset_parameters()
        self.last_batch = None
        self.reset_traces()
        self.normalizer_traces.write({})

    def reset_traces(self) -> None:
        """Make the rules forget their per-neuron state, as at the start of a new trial."""
        for slot in self.rules:
            self.traces(slot).write({})

    def forward(self, x: Tensor) -> Tensor:
        """Return the neurons' states. No weight changes; in training mode, the batch is kept."""
        x, batch_shape = self._accept(x)
        potential = self._potential(x)
        post = self.activation(potential - as_type(self._buffer("threshold"), potential.dtype))
        if not torch.compiler.is_exporting():
            self._remember(x, potential, post, batch_shape)
        return post

    def drive(self, x: Tensor) -> Tensor:
        """Return h − θ, with the neurons along the last dimension. Nothing is remembered."""
        potential = self._potential(self._accept(x)[0])
        return potential - as_type(self.threshold, potential.dtype)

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
        if self.time_dim and len(batch_shape) < 2:
            raise ValueError(
                f"a layer with time_dim=1 expects (batch, time, ...), got {tuple(x.shape)}; give a "
                "single sequence or a single step its dimension of size 1"
            )
        x = as_type(x, self.weight.dtype)
        check_finite("the input", x)
        return x, batch_shape

    def _remember(self, pre: Tensor, potential: Tensor, post: Tensor, shape: torch.Size) -> None:
        if self.training:
            self._notice_new_synapses(thorough=True)
            if pre.requires_grad or post.requires_grad or potential.requires_grad:
                pre, potential, post = pre.detach(), potential.detach(), post.detach()
            if not self.borrows:  # the caller may write to these before the reward comes
                pre, post = pre.clone(), post.clone()
            object.__setattr__(self, "last_batch", Batch(pre, potential, post, shape))  # faster

    def remembered(self) -> Batch:
        """Return ``last_batch``, or raise an error if there is none."""
        if self.last_batch is None:
            raise RuntimeError(
                f"{self.label} has no activity to learn from: run a forward pass in train() mode "
                "before the update"
            )
        return self.last_batch

    def layout(self) -> Layout:
        """Return the shape of the remembered batch."""
        batch = self.remembered()
        return Layout(batch.shape, batch.potential.shape[len(batch.shape) : -1], self.time_dim)

    def activity(self) -> Activity:
        """Return the remembered batch as the rules see it, in at least float32."""
        return self._activity(self.synapses, self.layout(), gated=False)

    def _activity(self, synapses: Synapses, layout: Layout, *, gated: bool) -> Activity:
        batch, weight, activation = self.remembered(), synapses.weight, self.activation
        device, dtype = weight.device, torch.promote_types(weight.dtype, torch.float32)

        def ready(values: Tensor) -> Tensor:
            same = values.dtype == dtype and values.device == device
            return layout.time_first(values if same else values.to(device, dtype))

        def rows(values: Tensor) -> Tensor:
            return ready(values) if values.ndim == 2 else ready(values).reshape(-1, self.shape[0])

        pre = self._gated_input(ready(batch.pre)) if gated else self._presynaptic(ready(batch.pre))
        threshold = as_type(self.threshold, dtype)
        return Activity(
            pre=pre.detach() if pre.requires_grad else pre,
            post=rows(batch.post),
            potential=rows(batch.potential),
            threshold=threshold.detach() if threshold.requires_grad else threshold,
            plastic_sum=synapses.plastic_sum,
            firing_level=firing_level_of(activation),
            winner_share=self.winner_share,
            streams=layout.streams,
        )

    def _gated_input(self, x: Tensor) -> Tensor:
        """Return ``pre`` for a gated rule, in any form that the synapses can take."""
        return self._presynaptic(x)

    def plan(
        self,
        modulators: Mapping[str, Modulator],
        *,
        scale: float = 1.0,
        power: float | None = None,
        per_neuron: bool = True,
    ) -> Update:
        """Work out the sum of modulator · rule on the remembered batch, and change nothing yet.

        Args:
            modulators: For ``"hebbian"``, ``"anti_hebbian"`` or both: a number, or one for each
                sequence, for each sample, or for each sample and neuron. They have any sign.
            scale: Multiplies every rate.
            power: For a normalized rule, the sum over the samples of the squared global signal.
                By default the Hebbian modulator's mean square stands for the global signal's.
            per_neuron: Whether a modulator may have a value for each neuron.
        """
        self.check_training()
        synapses, layout, rules = self.synapses, self.layout(), self.rules
        used = [rule for slot in modulators if (rule := rules[slot]) is not None]
        gated = bool(used) and all(rule.gated for rule in used)
        activity = self._activity(synapses, layout, gated=gated)
        samples, like = layout.shape.numel(), activity.post
        scale /= max(samples, 1) if self.reduction == "mean" else 1
        if layout.positions and not gated:
            scale /= math.prod(layout.positions)  # so that a rate suits images of any size

        drives = {}
        for slot, given in modulators.items():
            modulator = layout.per_row(given, self.shape[0] if per_neuron else None)
            if isinstance(modulator, Tensor):
                modulator = modulator.to(like.dtype).to(like.device)
            if (rule := rules[slot]) is None or samples == 0:
                continue
            if rule.gated and not gated:  # it sums over the positions, also beside another rule
                modulator = modulator * math.prod(layout.positions)
            if rule.ordered:
                layout.warn_if_ambiguous(f"{type(rule).__name__} reads the first of them as time")
            kept = self.traces(slot).read() if rule.keeps_traces else None
            drives[slot] = Drive(rule, modulator, kept)
        divisor = as_type(self.active_inputs, like.dtype)
        change, traces = plan(synapses, activity, drives, active_inputs=divisor, scale=scale)
        if (drive := drives.get("hebbian")) and drive.rule.normalization:
            power = power_of(drive.modulator, samples) if power is None else power
            change.moments = measure(activity.pre, power, scale)
        self.remembered().asked = [(term.post, term.pre) for term in change.terms]
        return Update(self, change, layout, traces)

    def plan_update(self, reward: Reward, *, scale: float = 1.0) -> Update:
        """Work out ``scale`` · (r · Hebbian + (1 − r) · anti-Hebbian), and change nothing yet."""
        return self.plan_reward(check_reward(reward), scale)

    def plan_reward(self, reward: Modulator, scale: float) -> Update:
        """Do the same as :meth:`plan_update`, for a reward that has been checked."""
        if self.hebbian is not None and self.hebbian.unsupervised:
            return self.plan({"hebbian": 1.0}, scale=scale)
        if isinstance(reward, Tensor):
            if reward.numel() == 1:  # as a number, it spares the rule that it multiplies by zero
                reward = self.layout().per_row(reward)
            else:
                reward = as_type(reward, torch.promote_types(self.weight.dtype, torch.float32))
        modulators = {"hebbian": reward, "anti_hebbian": 1 - reward}
        return self.plan(modulators, scale=scale, per_neuron=False)

    def hebbian_update(self) -> None:
        """Apply the Hebbian (reward) rule to the remembered batch."""
        self._apply_rule("hebbian")

    def anti_hebbian_update(self) -> None:
        """Apply the anti-Hebbian (punishment) rule to the remembered batch."""
        self._apply_rule("anti_hebbian")

    def _apply_rule(self, slot: str) -> None:
        if self.wrapped and self.hebbian is not None and self.hebbian.gated:
            raise RuntimeError(
                f"{self.label} learns through th.Feedback or th.Perturbation, which tells each "
                "neuron its share of the credit; call th.reinforce or th.modulate on that wrapper"
            )
        self.plan({slot: 1.0}).apply()

    def apply_change(self, change: Tensor) -> None:
        """Move the plastic synapses by ``change``, with costs, noise, signs and bounds.

        ``change`` is shaped like ``weight``, and is overwritten. If it would make a weight NaN or
        infinite, it is refused with a :class:`DivergenceError`.
        """
        self.check_training()
        write(self.synapses, Change(values=change.detach()))

    def check_training(self) -> None:
        """Refuse to learn in evaluation mode, or if a change of the weights would be lost."""
        if not self.training:
            raise RuntimeError(
                f"{self.label} is in eval() mode, where it keeps no activity and nothing may "
                "change: call train() before the forward pass and the update"
            )
        if "weight" not in self._parameters and self.plastic.any():
            self.check_writable()

    def get_extra_state(self) -> Tensor:
        return state.pack(self)

    def set_extra_state(self, packed: Tensor) -> None:
        self.hebbian, self.anti_hebbian = state.stored_rules(self, packed)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        merge_pruning(state_dict, prefix)
        state.prepare(self, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)
        self.last_batch = None
        if not self.weight.is_meta:  # a state that has nothing for this layer leaves it unbuilt
            self._unbuilt = None

    def __repr__(self) -> str:
        return re.sub(r"\n.*Traces\(\)", "", super().__repr__())  # bookkeeping, not structure

    def extra_repr(self) -> str:
        share = None if self.excitatory is None else _share(self.excitatory)
        settings = {**self.rules, "noise": self.noise, "excitatory": share}
        settings |= {"bounds": self._bounds_text(), "sparse": self.sparse}
        text = "".join(f", {name}={value}" for name, value in settings.items() if value)
        return text if self.time_dim is None else f"{text}, time_dim={self.time_dim}"

    def _bounds_text(self) -> str | None:
        if self.bounds is None:
            return None
        sides = zip(self.bounds, (self.lower_bound, self.upper_bound), strict=True)
        return "({}, {})".format(*(shared if own is None else "tensor" for shared, own in sides))


def _share(flags: Tensor) -> str:
    return "..." if flags.is_meta else f"{flags.float().mean():.3g}"
