"""What a recurrent layer carries from one call to the next, and the tools that cannot see it."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.recording import active_recorder
from torch_hebb.nn.rnn.dynamics import Trajectory
from torch_hebb.nn.rnn.eligibility import TrialRecord

EXPLICIT = "pass the state in and out with `rates, state = rnn.advance(x, state)`"


class Link:
    """The last state with its autograd graph, until a backward pass has used that up.

    Attributes:
        state: What the next call starts from, or None once the graph is gone.
    """

    def __init__(self) -> None:
        self.state: Tensor | None = None

    def follow(self, state: Tensor, rates: Tensor) -> None:
        self.state = state
        # The graph holds its hooks, so a strong reference would keep both alive for ever.
        link = weakref.ref(self)
        rates.register_hook(lambda _: setattr(link() or Link(), "state", None))


@dataclass(eq=False)
class Continuity:
    """Where a recurrent layer stands between two calls.

    Attributes:
        state: The neurons' variables and their output after the last step, or None at rest.
        was_set: Whether it was set from outside since the last call.
        began_at_set_state: Whether the last whole trial started from such a state.
        aside: The first two as training left them, while evaluation goes on; or None.
        record: The last call in training mode, with the eligibility traces; or None.
        ended: The trials that were reset since that call, or None.
        link: The state with its autograd graph, or None.
        all_are_read: Whether the last credit needed no broadcast, and so no traces for one.
    """

    state: Tensor | None = None
    was_set: bool = True
    began_at_set_state: bool = False
    aside: tuple[Tensor | None, bool] | None = None
    record: TrialRecord | None = None
    ended: Tensor | None = None
    link: Link | None = None
    all_are_read: bool = False

    def forget(self) -> None:
        """Drop the record of the last call, and with it the eligibility traces."""
        self.record = self.ended = None

    def set_aside(self) -> None:
        """Keep the state of training, before evaluation changes it."""
        if self.aside is None:
            self.aside = self.state, self.was_set

    def resume(self) -> None:
        """Bring back the state of training, unless another was set after the last evaluation."""
        if self.aside is None:
            return
        if self.was_set:
            self.forget()
        else:
            (self.state, self.was_set), self.link = self.aside, None
        self.aside = None

    def of_training(self) -> Tensor | None:
        """Return the state that :meth:`resume` would leave."""
        return self.state if self.aside is None or self.was_set else self.aside[0]

    def set(self, state: Tensor | None, *, training: bool) -> None:
        """Have the next call start from this state."""
        if training:
            self.aside = None
            self.forget()
        else:
            self.set_aside()
        self.state, self.was_set, self.link = state, True, None

    def reset(self, trials: Tensor, rest: Tensor, *, training: bool) -> None:
        """Bring the marked trials to rest."""
        assert self.state is not None
        if training:
            self.ended = trials.clone() if self.ended is None else self.ended | trials
        elif self.record is not None:  # without one, the layer may be frozen in a learning wrapper
            self.set_aside()
        self.state = rest.where(trials[:, None, None], self.state)
        if self.link is not None and self.link.state is not None:
            self.link.state = rest.where(trials[:, None, None], self.link.state)

    def begin(
        self, trials: int, passed: Tensor | None, *, going_on: bool, learning: bool
    ) -> Tensor | None:
        """Return the state from which a call starts, or None for rest.

        Args:
            trials: The size of its batch.
            passed: The caller's own state, or None.
            going_on: Whether to start from the last state, even if nobody has set it.
            learning: Whether the call belongs to training.
        """
        if is_recomputing():
            if passed is None and (going_on or self.began_at_set_state):
                raise RuntimeError(
                    "gradient checkpointing would run this DilutedRNN again from a later state, "
                    f"and give a wrong gradient; {EXPLICIT}"
                )
            return passed
        if going_on and (torch.compiler.is_exporting() or torch.jit.is_tracing()):
            raise RuntimeError(
                "an exported graph cannot keep the state of a DilutedRNN that is stateful or takes "
                f"a step(), so every call would start from the same one; {EXPLICIT}"
            )
        if learning:
            self.resume()
        if passed is not None or self.state is None or not (going_on or self.was_set):
            return passed
        if len(self.state) != trials:
            raise ValueError(
                f"the state is that of {len(self.state)} trials, but the input has {trials}; call "
                "reset_state() before a batch of another size"
            )
        return self.state if self.link is None or self.link.state is None else self.link.state

    @torch.no_grad()
    def hand_on(
        self, record: TrialRecord, projections: Sequence[PlasticLayer], *, going_on: bool
    ) -> None:
        """Give a new call what it inherits from the last, and the projections their records."""
        if going_on and (last := self.record) is not None:
            if record.recorder and last.recorder and record.recorder() is last.recorder():
                record.previous, record.ended = last, self.ended
            else:
                recorder = None if self.all_are_read else active_recorder()
                slope = recorder.slope_of(projections[0].activation) if recorder else None
                record.earlier = last.carried_over(projections, self.ended, slope)
        anew = self.was_set or not going_on
        for layer, steps in zip(projections, record.projections, strict=True):
            if layer.states and layer.training and (anew or self.ended is not None):
                layer.restart_traces(steps.rules or layer.rules, None if anew else self.ended)
            layer.keep(steps)

    def end(self, found: Trajectory, *, own: bool, went_on: bool) -> None:
        """Note where a call has ended. It ran on the layer's ``own`` state, or on a passed one."""
        link = None
        if own and found.outputs.requires_grad and not torch.compiler.is_compiling():
            link = self.link if went_on and self.link else Link()
            link.follow(found.end, found.outputs)
        self.began_at_set_state = own and not went_on and self.was_set and self.state is not None
        self.state, self.was_set, self.link = found.end.detach().clone(), False, link


def is_recomputing() -> bool:
    """Return whether a backward pass is running, in which only a checkpoint calls a layer."""
    return not torch.compiler.is_compiling() and torch._C._current_graph_task_id() != -1


def is_transformed() -> bool:
    """Return whether a graph is being exported, or torch.func runs. No tensor can be kept then."""
    return torch.compiler.is_exporting() or torch._C._are_functorch_transforms_active()
