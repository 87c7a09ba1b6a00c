"""Eligibility traces: what each synapse would have learnt, kept until the reward comes."""

import re
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_number
from torch_hebb._files.tensors import check_stored, is_finite
from torch_hebb.learning.learners import (
    Learner,
    Learners,
    Scales,
    last_pass,
    outcomes_for,
    updates_for,
)
from torch_hebb.nn.activations import Choice
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.local_buffers import LocalBuffers
from torch_hebb.nn.outcomes import Outcome
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.moments import rescaled
from torch_hebb.plasticity.rules import SLOTS
from torch_hebb.plasticity.signals import (
    Modulator,
    Reward,
    Signal,
    check_signal,
    power_of,
)
from torch_hebb.plasticity.update import Plastic, Update, apply_updates, check_updates
from torch_hebb.synapses.request import Request
from torch_hebb.synapses.rewiring import Rewiring

_PLACE = re.compile(r"(_branch(?P<branch>\d+))?(_(?P<part>bias|moments))?")
"""How the name of a buffer goes on after that of its trace."""


class EligibilityTraces(LocalBuffers):
    """Lets a late reward reach the synapses that earned it, in any network of plastic layers.

    Each synapse holds a fading sum of what either rule has asked of it, and the reward chooses:

        e^H ← λ e^H + Δw^H,    e^A ← λ e^A + Δw^A,    Δw = r e^H + (1 − r) e^A

    This is eq. 27 of Bedaux and van Leeuwen, *Biologically inspired learning in a layered neural
    net*, with a memory; at λ = 0 it is :func:`reinforce`. A signed signal m gives Δw = m e^H.
    The traces have the size of the weights, and each process has its own. The state dict holds
    them, but not the model. To learn through a :class:`LocalOptimizer`, pass them to its
    ``collect``.

    Args:
        model: A layer, or any module that holds some.
        decay: λ in [0, 1], the share of a trace that outlasts a step.
        per_sample: Keep a trace for each sample of the batch, as for episodes that run side by
            side. Each can then have its own reward, and be reset on its own. The gains and biases
            of norms then do not learn.
        signed: Keep only e^H, which halves the work. Such traces take only :meth:`modulate`.

    Example:
        >>> import torch_hebb as th
        >>> layer = th.DilutedLinear(2, 3, activation=th.KWinners(1), seed=0)
        >>> traces, (cue, distractor) = EligibilityTraces(layer, decay=0.9), torch.eye(2)
        >>> for _ in range(20):
        ...     choice = layer(cue).argmax()
        ...     traces.record()
        ...     _ = layer(distractor)
        ...     traces.record()
        ...     traces.reinforce(choice == 2)
        ...     traces.reset()
        >>> layer(cue).argmax()
        tensor(2)
    """

    def __init__(
        self,
        model: nn.Module,
        decay: float = 0.9,
        *,
        per_sample: bool = False,
        signed: bool = False,
    ) -> None:
        super().__init__()
        self.decay = check_number("decay", decay, 0, 1)
        self.per_sample, self.signed = bool(per_sample), bool(signed)
        learners = Learners.of(model)
        # Plain lists, so that the layers do not become submodules.
        self._layers = [layer for layer in learners.layers if layer.learns]
        self._wrappers = learners.wrappers
        self._seen: dict[Learner, tuple[Any, Any]] = {}  # the pass of each that was added last
        for index, layer in enumerate(self._layers):
            shape = (0, *layer.weight.shape) if per_sample else layer.weight.shape
            dtype = torch.promote_types(layer.weight.dtype, torch.float32)
            for slot in SLOTS[: 2 - self.signed]:
                self.register_buffer(f"{slot}_{index}", layer.weight.new_zeros(shape, dtype=dtype))
            layer.follow(self)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_seen": {}}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        for layer in self._layers:
            layer.follow(self)

    def names(self) -> dict[Plastic, list[str]]:
        """Return the name of each slot's trace: for the layers, and then for the norms that learn.

        The traces of norms, and of a rule's further branches, are made when first needed.
        """
        learners = *self._layers, *Learners((), self._wrappers).gains()
        slots = SLOTS[:1] if self.signed else SLOTS
        return {each: [f"{slot}_{k}" for slot in slots] for k, each in enumerate(learners)}

    def rewired(self, layer: Any, rewiring: Rewiring) -> None:
        """Keep each trace with its synapse. :func:`rewire` calls this."""
        for name in self.names()[layer]:
            for _, part, buffer in self._held(name):
                if part == "values":
                    self.register_buffer(buffer, rewiring.carry(self.get_buffer(buffer)))

    def _held(self, name: str) -> Iterator[tuple[int, str, str]]:
        """Yield the branch, the part and the name of each buffer of a trace."""
        for buffer in list(self._store._buffers):
            if buffer.startswith(name) and (found := _PLACE.fullmatch(buffer, len(name))):
                yield int(found["branch"] or 0), found["part"] or "values", buffer

    @torch.no_grad()
    def record(self) -> None:
        """Let the traces fade by one step, and add the last forward pass. No weight moves.

        A pass is added only once, so during a delay the traces just fade.
        """
        chosen = Learners(self._layers, self._wrappers).taking_part()
        passes = {k: (last := last_pass(k), getattr(last, "answers", None)) for k in chosen}
        new = [k for k in chosen if not (k.training and _are_same(passes[k], self._seen.get(k)))]
        signals = [Signal(value, self.signed, deferred=True) for value in (1.0, 0.0)]
        plans = [updates_for(new, each, lambda _: 1.0) for each in signals[: 2 - self.signed]]
        check_updates([update for updates in plans for update in updates])
        names = self.names()
        additions = [
            self._addition(names[update.layer][slot], branch, update)
            for slot, updates in enumerate(plans)
            for update in updates
            for branch in update.requests
            if isinstance(update.layer, PlasticLayer) or not self.per_sample
        ]
        for name in (name for layer, own in names.items() if layer.training for name in own):
            for *_, buffer in self._held(name):
                self.get_buffer(buffer).mul_(self.decay)
        for buffer, more in (item for each in additions for item in each.items()):
            held = getattr(self, buffer, None)
            if held is None or held.shape != more.shape:
                self.register_buffer(buffer, more.clone())
            else:
                held.add_(more)
        for update in plans[0]:
            update.layer.states.update(update.states)
        self._seen |= passes

    def _addition(self, name: str, branch: int, update: Update) -> dict[str, Tensor]:
        """Return what a branch adds to each buffer of a trace, with its decay in the values."""
        name, synapses = f"{name}_branch{branch}" if branch else name, update.layer.synapses
        trace, request = getattr(self, name, None), update.requests[branch].factored()
        if not self.per_sample:
            request = request.summed(synapses)
            values = request.total(synapses)
        else:
            count = update.layout.sequences
            if trace is not None and len(trace) != count and trace.any():
                raise ValueError(
                    f"the traces hold {len(trace)} samples, and the last batch had {count}; call "
                    "reset() before the batch size changes"
                )
            request = request.per_sequence(synapses, count, update.layout.by_sequence)
            assert request.values is not None
            values = request.values
        values = values.to(torch.promote_types(synapses.weight.dtype, torch.float32))
        parts = {name: values, f"{name}_bias": request.bias, f"{name}_moments": request.moments}
        return {buffer: each for buffer, each in parts.items() if each is not None}

    def updates(self, signal: Signal, scales: Scales) -> list[Update]:
        """Return the updates that a signal makes of the traces, and change nothing yet."""
        if self.signed and not signal.signed:
            raise ValueError("signed traces take no reward: call modulate(signal) instead")
        value = signal.value
        if isinstance(value, Tensor):
            value = float(value.item()) if value.numel() == 1 else value.flatten().cpu().double()
        if isinstance(value, Tensor) and not self.per_sample:
            raise ValueError(
                f"traces take one reward for all that they hold, got {value.numel()}; record one "
                "episode at a time, or build them with per_sample=True"
            )
        if self._layers and not any(layer.training for layer in self._layers):
            self._layers[0].check_training()
        learners, updates = Learners((), self._wrappers), []
        for layer, names in self.names().items():
            updates.append(update := Update(layer, learners.rules_of(layer)))
            shares = [value]
            if not signal.signed:
                terms = wrapper.terms() if (wrapper := learners.wrapper_of(layer)) else None
                share = terms.within(value) if terms else signal._replace(value=value).share()
                shares = [share, 1 - share]
            for name, share in zip(names if layer.training else (), shares, strict=False):
                self._add(update, name, share, scales(layer))
        return [update for update in updates if update.requests]

    def _add(self, update: Update, name: str, share: Modulator, scale: float) -> None:
        """Add a share of one trace to an update."""
        sums: dict[int, dict[str, Any]] = {}
        for branch, part, buffer in self._held(name):
            if not len(trace := self.get_buffer(buffer)) or branch >= update.rules.branches:
                continue
            if part == "moments":
                found = rescaled(trace, power=float(power_of(share, 1)), scale=scale)
            elif not isinstance(share, Tensor):
                found = (trace.sum(0) if self.per_sample else trace) * (share * scale)
            elif len(share) == len(trace):
                found = torch.tensordot((share * scale).to(trace), trace, 1)
            else:
                raise ValueError(f"the traces hold {len(trace)} samples, got {len(share)} rewards")
            sums.setdefault(branch, {})[part] = found
            if part == "values":
                update.layout = Layout(torch.Size([len(trace) if self.per_sample else 1]))
        measured = {leaf.branch for leaf in update.rules.leaves if leaf.measures}
        for branch, parts in sums.items():
            if "moments" in parts or branch not in measured:  # or else nothing was recorded
                update.add(branch, Request(**parts))

    def reinforce(self, reward: Reward, *, scale: float = 1.0) -> None:
        """Change the weights by the traces, which stay. Layers in ``eval()`` mode do not change.

        Args:
            reward: One number, or with ``per_sample`` one for each sample.
            scale: Multiplies every rate.
        """
        self._learn(Signal.of_reward(reward), scale)

    def modulate(self, signal: Reward, *, scale: float = 1.0) -> None:
        """Change the weights by signal · e^H. The signal has any sign, as in :func:`modulate`."""
        self._learn(Signal(check_signal(signal), signed=True), scale)

    def _learn(self, signal: Signal, scale: float) -> None:
        scale = check_number("scale", scale, 0)
        apply_updates(self.updates(signal, lambda _: scale))
        for choice, outcome in self.outcomes(signal):
            choice.learn(outcome)

    def outcomes(self, signal: Signal) -> list[tuple[Choice, Outcome]]:
        """Return what choices are to learn from a signal. The last guess stands for them all."""
        tapes = {each: last_pass(each) for each in self._wrappers}
        return outcomes_for(
            [k for k, tape in tapes.items() if tape and tape is self._seen.get(k, [None])[0]],
            signal,
        )

    def reset(self, samples: Tensor | Sequence[bool] | None = None) -> None:
        """Clear the traces, as at the end of an episode.

        Args:
            samples: With ``per_sample``, a bool for each sample: whose traces to clear.
        """
        if samples is None:
            for trace in self.buffers():
                trace.zero_()
            return
        chosen = torch.as_tensor(samples)
        traces = [trace for name, trace in self.named_buffers() if "moments" not in name]
        fits = all(chosen.shape == trace.shape[:1] for trace in traces if len(trace))
        if not (self.per_sample and chosen.dtype == torch.bool and fits):
            raise ValueError(
                "to reset some samples, build the traces with per_sample=True and give one bool "
                f"for each sample, got {chosen.dtype} of shape {tuple(chosen.shape)}"
            )
        for trace in filter(len, traces):
            trace[chosen.to(trace.device)] = 0

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        """Check all stored traces, then make room for those that take the size of a batch."""
        rooms = {}
        for layer, names in self.names().items():
            weight = layer.synapses.weight
            like = weight.new_empty(0, dtype=torch.promote_types(weight.dtype, torch.float32))
            shapes = {
                None: weight.shape,
                "bias": layer.synapses.in_degrees().shape,
                "moments": None,
            }
            for name, key in product(names, state_dict):
                if not key.startswith(prefix + name):
                    continue
                if (found := _PLACE.fullmatch(key, len(prefix + name))) is None:
                    continue
                stored, shape = check_stored(key, state_dict[key]), shapes[found["part"]]
                if shape is not None:
                    check_stored(key, stored, (*stored.shape[: self.per_sample], *shape))
                if not is_finite(stored, like.dtype):
                    raise ValueError(f"{key} is damaged: it holds NaN or infinity")
                rooms[key.removeprefix(prefix)] = like.new_zeros(stored.shape)
        for name, room in rooms.items():
            self.register_buffer(name, room)
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        options = [f", {name}=True" for name in ("per_sample", "signed") if getattr(self, name)]
        return f"decay={self.decay}{''.join(options)}"


def _are_same(one: tuple[Any, Any], other: tuple[Any, Any] | None) -> bool:
    """Return whether a pass, with what has been said of its outputs, is one that was seen."""
    return other is not None and one[0] is other[0] is not None and one[1] is other[1]
