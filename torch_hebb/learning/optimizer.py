"""Local learning behind torch's optimizer interface, for schedulers, Trainers and DDP."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, distributed, nn

from torch_hebb._checks import check_number
from torch_hebb.learning.reinforce import plan_updates, plastic_layers
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.plasticity.signals import Reward
from torch_hebb.plasticity.update import Update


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

    def __init__(self, model: nn.Module, lr: float = 1.0) -> None:
        self._layers = list(plastic_layers(model).values())
        self._pending: dict[PlasticLayer, list[Update]] = {}
        groups = [{"params": [layer.weight]} for layer in self._layers]
        super().__init__(groups, {"lr": check_number("lr", lr, 0)})

    def __getstate__(self) -> dict[str, Any]:
        # Optimizer drops the attributes of its subclasses when it is copied or pickled.
        return {**super().__getstate__(), "_layers": self._layers, "_pending": {}}

    def collect(self, reward: Reward) -> None:
        """Note the change that ``reward`` asks for on the last batch. No weight moves yet."""
        scales = {
            layer: group["lr"] for layer, group in zip(self._layers, self.param_groups, strict=True)
        }
        if _processes() > 1 or self._pending:
            _refuse_order_dependence(self._layers)
        for update in plan_updates(scales, reward):
            self._pending.setdefault(update.layer, []).append(update)

    def apply(self) -> None:
        """Apply what was collected. Unlike :meth:`step`, this does not count as a step.

        With several processes, all of them must call it equally often.
        """
        pending, self._pending = self._pending, {}
        for layer in self._layers:
            updates = pending.get(layer, [])
            if _processes() == 1 and len(updates) == 1:
                updates[0].apply()
            elif layer.learns and (updates or (_processes() > 1 and layer.training)):
                _apply_jointly(layer, updates)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Run ``closure``, if there is one, then apply what was collected."""
        result = None if closure is None else closure()
        self.apply()
        return result


def _processes() -> int:
    ready = distributed.is_available() and distributed.is_initialized()
    return distributed.get_world_size() if ready else 1


def _summed(values: Tensor) -> Tensor:
    if _processes() > 1:
        distributed.all_reduce(values)
    return values


def _refuse_order_dependence(layers: list[PlasticLayer]) -> None:
    for layer in layers:
        for rule in layer.rules.values():
            if layer.training and rule is not None and rule.ordered:
                raise RuntimeError(
                    f"{rule!r} depends on the order of the samples, so batches cannot be summed "
                    "for it; use one process, and step after every batch"
                )


def _apply_jointly(layer: PlasticLayer, updates: list[Update]) -> None:
    """Apply several batches, from this process and the others, as if they were one."""
    samples = int(
        _summed(torch.tensor(sum(u.samples for u in updates), device=layer.weight.device))
    )
    if samples == 0:
        return
    dtype = torch.promote_types(layer.weight.dtype, torch.float32)
    change = torch.zeros_like(layer.weight, dtype=dtype)
    for update in updates:
        change.add_(
            update.change(), alpha=update.samples / samples if layer.reduction == "mean" else 1
        )
    # The processes share the random state, so they add the same noise to the same sum.
    layer.apply_change(_summed(change))

    if any(rule is not None and rule.keeps_traces for rule in layer.rules.values()):
        _average_traces(layer, [(update.samples / samples, update.traces) for update in updates])


def _average_traces(layer: PlasticLayer, shares: list[tuple[float, dict[str, Any]]]) -> None:
    """Give each rule the mean of the traces that the batches left, weighted by their sizes."""
    if _processes() > 1:  # gathered, not reduced: a process with no samples knows no shapes
        gathered: list[Any] = [None] * _processes()
        distributed.all_gather_object(gathered, shares)
        shares = [share for part in gathered for share in part]
    for slot in layer.rules:
        mean: dict[str, Tensor] = {}
        for share, traces in shares:
            for name, trace in traces.get(slot, {}).items():
                mean[name] = mean.get(name, 0) + share * trace.to(layer.weight.device)
        if mean:
            layer.traces(slot).write(mean)
