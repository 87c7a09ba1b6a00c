"""Local learning behind torch's optimizer interface, for schedulers, Trainers and DDP."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import nn

from torch_hebb._checks import check_number
from torch_hebb._stored import Pickled
from torch_hebb.learning import summing
from torch_hebb.learning.eligibility import EligibilityTraces
from torch_hebb.learning.learners import Learners, last_pass, outcomes_for, updates_for
from torch_hebb.learning.summing import gathered, processes, rank
from torch_hebb.nn.activations import Choice
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.outcomes import Outcome
from torch_hebb.plasticity.signals import Reward, Signal
from torch_hebb.plasticity.update import Plastic, Update, check_updates
from torch_hebb.synapses.request import Request
from torch_hebb.synapses.rewiring import Rewiring


@dataclass(eq=False)
class _Collected:
    """What waits for the next step. Lightning's proxy of an optimizer shares this object with it.

    Attributes:
        updates: Those that the step will apply.
        cleared: Those that the last ``zero_grad`` took away.
        is_fresh: Whether any has come since a step began or ``zero_grad`` was called.
        count: How often any have come.
        outcomes: What the guesses earned since the last step.
    """

    updates: list[Update] = field(default_factory=list)
    cleared: list[Update] = field(default_factory=list)
    is_fresh: bool = False
    count: int = 0
    outcomes: list[tuple[Choice, Outcome]] = field(default_factory=list)

    def rewired(self, layer: nn.Module, rewiring: Rewiring) -> None:
        """Keep each collected change with its synapse. :func:`rewire` calls this."""
        for update in (*self.cleared, *self.updates):
            for request in update.requests.values() if update.layer is layer else ():
                if isinstance(request, Request) and request.values is not None:
                    request.values = rewiring.carry(request.values)


class LocalOptimizer(Pickled, torch.optim.Optimizer):
    """Collects the rules' changes, sums them over batches and processes, and applies them.

    A plain loop needs only :func:`reinforce`. This class adds what torch builds on optimizers: rate
    schedulers, Lightning's step count and checkpoints, and ``torch.distributed``.

    Args:
        model: Any module that holds plastic layers. Each layer is a parameter group.
        lr: Multiplies the rate of every rule. Schedulers change it.

    Example:
        >>> import torch_hebb as th
        >>> model = th.DilutedLinear(8, 3, seed=0)
        >>> optimizer = LocalOptimizer(model)
        >>> scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, gamma=0.5)
        >>> _ = model(torch.ones(2, 8))
        >>> optimizer.collect(reward=[1, 0])
        >>> optimizer.step()
        >>> scheduler.step()
        >>> scheduler.get_last_lr()
        [0.5]
    """

    def __init__(self, model: nn.Module, lr: float = 1.0) -> None:
        learners = Learners.of(model)
        self._layers, self._wrappers = learners.layers, learners.wrappers
        self._collected = _Collected()
        summing.share_wiring(self._layers)
        weights = dict.fromkeys(layer.weight for layer in self._layers)  # tied ones come once
        super().__init__(
            [{"params": [each]} for each in weights], {"lr": check_number("lr", lr, 0)}
        )

    def __getstate__(self) -> dict[str, Any]:
        # Optimizer drops the attributes of its subclasses when it is copied or pickled.
        return {**super().__getstate__(), "_layers": self._layers, "_wrappers": self._wrappers}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        vars(self).setdefault("_collected", _Collected())

    def state_dict(self, *, gather: bool = False) -> dict[str, Any]:
        """Return the rates, and the changes that wait for the next step.

        Args:
            gather: Whether all processes make this call together. Only then can the state hold
                the waiting changes of several.
        """
        state, layers, choices = super().state_dict(), self._learning(), self._choices()
        own = [summing.as_stored(k, layers) | {"rank": rank()} for k in self._collected.updates]
        if own:
            earned = self._collected.outcomes
            own[0]["outcomes"] = [(choices.index(k), each.tolist()) for k, each in earned]
        if waiting := [each for part in gathered(own) for each in part] if gather else own:
            state["collected"] = waiting if gather or processes() == 1 else []
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore what :meth:`state_dict` returned."""
        stored, layers = state_dict.get("collected"), self._learning()
        own = [each for each in stored or () if each.get("rank", 0) % processes() == rank()]
        updates = [summing.from_stored(each, layers, self._learners().rules_of) for each in own]
        super().load_state_dict(state_dict)
        if stored == []:
            warnings.warn(
                "the state was saved amid accumulated batches, and lacks their changes; with "
                "several processes, have all of them call state_dict(gather=True)",
                stacklevel=2,
            )
        self._collected.updates, self._collected.cleared = [], []
        earned = (pair for each in own for pair in each.get("outcomes", ()))
        self._collected.outcomes = [(self._choices()[k], np.array(each)) for k, each in earned]
        self._keep(updates)

    def collect(
        self,
        reward: Reward | None = None,
        *,
        signal: Reward | None = None,
        traces: EligibilityTraces | None = None,
    ) -> None:
        """Note the change that a reward or a signed signal asks for. No weight moves yet.

        Args:
            reward: As for :func:`reinforce`.
            signal: As for :func:`modulate`, in the place of a reward.
            traces: Learn from these eligibility traces, and not from the last batch.
        """
        given, learners = Signal.of(reward, signal), self._learners()
        taking_part = [] if traces is not None else learners.taking_part()
        if traces is not None:
            updates = traces.updates(given, self._scale)
        else:
            if processes() > 1 or self._collected.updates:
                _refuse_order_dependence(learners)
            updates = updates_for(taking_part, given, self._scale)
        check_updates(updates)
        earned = outcomes_for(taking_part, given) if traces is None else traces.outcomes(given)
        self._collected.outcomes += earned
        self._keep(updates)
        self._collected.is_fresh = True
        self._collected.count += 1

    @property
    def collections(self) -> int:
        """How often :meth:`collect` has been called."""
        return self._collected.count

    @property
    def has_learnt(self) -> bool:
        """Whether the last pass has had its reward, by :meth:`collect` or :func:`reinforce`."""
        taking_part = self._learners().taking_part()
        return all(last is not None and last.used for last in map(last_pass, taking_part))

    def _keep(self, updates: list[Update]) -> None:
        self._collected.updates += updates
        for update in updates:
            if isinstance(update.layer, PlasticLayer):
                update.layer.follow(self._collected)

    def _choices(self) -> list[Choice]:
        modules = (module for each in self._wrappers for module in each.modules())
        return [each for each in modules if isinstance(each, Choice)]

    def _learners(self) -> Learners:
        return Learners(self._layers, self._wrappers)

    def _learning(self) -> list[Plastic]:
        """Return the layers that have a rule, and then the parameters of the norms that learn."""
        return [*(layer for layer in self._layers if layer.learns), *self._learners().gains()]

    def _scale(self, layer: Any) -> float:
        """Return the rate of a layer's group. A norm follows the first layer of its wrapper."""
        if not isinstance(layer, PlasticLayer) and (wrapper := self._learners().wrapper_of(layer)):
            layer = next((each for each in self._layers if wrapper.owns(each)), layer)
        weights = list(dict.fromkeys(id(each.weight) for each in self._layers))
        if layer not in self._layers:
            raise ValueError(f"{layer.synapses.label} was not in the model of this optimizer")
        return self.param_groups[weights.index(id(layer.weight))]["lr"]

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Discard what was collected, as a torch optimizer discards its gradients.

        A training loop that steps with a closure, as Lightning's does, calls this between the
        forward pass and the step, to clear the gradients of the step before. Such a step keeps the
        batch that was collected last.
        """
        collected = self._collected
        collected.cleared = collected.updates if collected.is_fresh else []
        collected.updates, collected.is_fresh = [], False

    def apply(self) -> None:
        """Apply what was collected. Unlike :meth:`step`, this does not count as a step.

        With several processes, all of them must call it equally often.
        """
        collected = self._collected
        pending: dict[Plastic, list[Update]] = {each: [] for each in self._learning()}
        earned: dict[Choice, list[Outcome]] = {each: [] for each in self._choices()}
        for update in collected.updates:
            pending.setdefault(update.layer, []).append(update)
        for choice, outcome in collected.outcomes:
            earned.setdefault(choice, []).append(outcome)
        collected.updates, collected.cleared, collected.outcomes = [], [], []
        summing.learn_together(pending, earned, self._learners().rules_of)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Run ``closure``, if there is one, then apply what was collected."""
        collected, result = self._collected, None
        if closure is not None:
            collected.is_fresh, before = False, (collected.cleared, len(collected.updates))
            result = _run(closure)
            if result is not None or (collected.cleared, len(collected.updates)) != before:
                collected.updates[:0] = collected.cleared
        self.apply()
        return result


def _run(closure: Callable[[], Any]) -> Any:
    try:
        return closure()
    except RuntimeError as error:
        if "does not require grad" in str(error):
            error.add_note(
                "Local learning has no loss to differentiate. For a training_step that returns "
                "the reward, subclass torch_hebb.lightning.PlasticModule."
            )
        raise


def _refuse_order_dependence(learners: Learners) -> None:
    for layer in learners.layers:
        for rule, *_ in learners.rules_of(layer).leaves:
            if layer.training and rule.ordered:
                raise RuntimeError(
                    f"{rule!r} depends on the order of the samples, so batches cannot be summed "
                    "for it; use one process, and step after every batch"
                )
