"""Local learning behind torch's optimizer interface, for schedulers, Trainers and DDP."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import nn

from torch_hebb._checks import check_number
from torch_hebb.learning.eligibility import EligibilityTraces
from torch_hebb.learning.planning import CreditAssignment, Learners, Signal
from torch_hebb.learning.summing import processes, summed_updates
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.plasticity.signals import Reward
from torch_hebb.plasticity.update import Update, apply_updates
from torch_hebb.synapses.rewiring import Rewiring, follow


class LocalOptimizer(torch.optim.Optimizer):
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

    _wrappers: Sequence[CreditAssignment] = ()

    def __init__(self, model: nn.Module, lr: float = 1.0) -> None:
        learners = Learners(model)
        self._layers, self._wrappers = list(learners.layers.values()), learners.wrappers
        self._pending: dict[Any, list[Update]] = {}
        groups = [{"params": [layer.weight]} for layer in self._layers]
        super().__init__(groups, {"lr": check_number("lr", lr, 0)})

    def __getstate__(self) -> dict[str, Any]:
        # Optimizer drops the attributes of its subclasses when it is copied or pickled.
        kept = {"_layers": self._layers, "_wrappers": self._wrappers, "_pending": {}}
        return {**super().__getstate__(), **kept}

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
        given = Signal.of(reward, signal)
        groups = zip(self._layers, self.param_groups, strict=True)
        scales = {layer: group["lr"] for layer, group in groups}

        def scale(layer: PlasticLayer) -> float:
            if layer not in scales:
                raise ValueError(f"{layer.label} was not in the model of this optimizer")
            return scales[layer]

        if traces is not None:
            updates = traces.plan(given, scale)
        else:
            if processes() > 1 or self._pending:
                _refuse_order_dependence(self._layers)
            (updates,) = Learners.of(self._layers, self._wrappers).plan([given], scale)
        for update in updates:
            self._pending.setdefault(update.layer, []).append(update)
            follow(update.layer, self)

    def rewired(self, layer: PlasticLayer, rewiring: Rewiring) -> None:
        """Keep each collected change with its synapse. :func:`rewire` calls this."""
        for change in (update.planned for update in self._pending.get(layer, ())):
            if change.values is not None:
                change.values = rewiring.carry(change.values)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Discard what was collected, as a torch optimizer discards its gradients."""
        # Lightning's hook of this name runs between training_step and the step. It means to clear
        # the previous step's gradients, and would discard what the present one has collected.
        if sys._getframe(1).f_code.co_name != "optimizer_zero_grad":
            self._pending = {}

    def apply(self) -> None:
        """Apply what was collected. Unlike :meth:`step`, this does not count as a step.

        With several processes, all of them must call it equally often.
        """
        pending, self._pending = self._pending, {}
        layers = [layer for layer in self._layers if layer.learns]
        apply_updates(summed_updates({layer: pending.get(layer, []) for layer in layers}))

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Run ``closure``, if there is one, then apply what was collected."""
        result = None if closure is None else closure()
        self.apply()
        return result


def _refuse_order_dependence(layers: list[PlasticLayer]) -> None:
    for layer in layers:
        for rule in layer.rules.values():
            if layer.training and rule is not None and rule.ordered:
                raise RuntimeError(
                    f"{rule!r} depends on the order of the samples, so batches cannot be summed "
                    "for it; use one process, and step after every batch"
                )
