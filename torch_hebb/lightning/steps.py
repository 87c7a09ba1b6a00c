"""Learning from what a ``training_step`` returns, and refusing a Trainer that would not."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

from torch import nn

from torch_hebb.learning.credit import CreditScheme
from torch_hebb.learning.optimizer import LocalOptimizer
from torch_hebb.nn.layer import PlasticLayer

from .framework import Callback, pl
from .stages import needs_reward

_FINDERS = {
    pl.callbacks.LearningRateFinder: "the rate finder (lr_find) follows a loss, and local learning "
    "has no loss; compare a few rates on validation data instead",
    pl.callbacks.BatchSizeFinder: "the batch-size finder (scale_batch_size) takes the largest "
    "batch that fits, which leaves local rules too few updates; set batch_size yourself",
}


class RewardedSteps(Callback):
    """Hands each step's reward to the optimizer, and the loss that it asks for to Lightning."""

    def __init__(self) -> None:
        self._undo = ExitStack()

    def setup(self, trainer: Any, module: pl.LightningModule, stage: str) -> None:
        if _is_plain(module):  # a Trainer keeps its callbacks for the next module
            return
        for callback in trainer.callbacks:
            for finder, reason in _FINDERS.items():
                if isinstance(callback, finder):
                    trainer.callbacks.remove(callback)  # a Tuner that fails leaves it behind
                    raise ValueError(reason)
        if trainer.gradient_clip_val:
            raise ValueError("no rule has a gradient for gradient_clip_val to clip; leave it out")
        if module.sequential and stage == "fit" and (summed := _summed_over(trainer)):
            raise RuntimeError(
                f"this {type(module).__name__} has sequential=True: each update depends on the one "
                f"before, so none can be summed over {summed}; use one, or sequential=False "
                "if that is an option of it"
            )
        for layer in module.modules() if trainer.world_size > 1 else ():
            if isinstance(layer, PlasticLayer) and layer.sparse:  # DDP needs equal sizes
                layer.load_state_dict(trainer.strategy.broadcast(layer.state_dict()))

    def on_train_start(self, trainer: Any, module: pl.LightningModule) -> None:
        if _is_plain(module):
            return
        _warn_of_stranded_parameters(trainer, module)
        strategy, precision = trainer.strategy, trainer.precision_plugin
        strategy.training_step = partial(_step, module, strategy.training_step)
        self._undo.callback(delattr, strategy, "training_step")
        local = all(isinstance(each, LocalOptimizer) for each in trainer.optimizers)
        if hasattr(precision, "scaler") and (local or module.automatic_optimization):
            self._undo.callback(setattr, precision, "scaler", precision.scaler)
            precision.scaler = None  # a GradScaler would insist on gradients

    def on_train_end(self, *_: Any) -> None:
        self._undo.close()

    on_exception = on_train_end


def _is_plain(module: nn.Module) -> bool:
    return not hasattr(type(module), "local_optimizer")


def _step(module: Any, training_step: Callable[..., Any], *arguments: Any) -> Any:
    automatic = module.automatic_optimization
    optimizer = module.local_optimizer if automatic and not module.sequential else None
    collections = optimizer and optimizer.collections
    returned = training_step(*arguments)
    output = dict(returned) if isinstance(returned, Mapping) else {"reward": returned}
    if optimizer is not None and optimizer.collections == collections:
        _collect(module, optimizer, output if returned is not None else {})
    return output | {"loss": module.anchor.new_zeros(())} if automatic else output


def _collect(module: pl.LightningModule, optimizer: LocalOptimizer, output: dict[str, Any]) -> None:
    reward, signal = output.get("reward"), output.get("signal")
    if optimizer.has_learnt:
        trainer = module.trainer
        if lost := _summed_over(trainer) or (trainer.lr_scheduler_configs and "a scheduler"):
            raise RuntimeError(
                f"training_step has made its own update, as th.reinforce does, which ignores "
                f"{lost}; only return the reward, or call self.local_optimizer.collect(reward)"
            )
    elif reward is not None or signal is not None:
        optimizer.collect(reward, signal=signal)
    elif not needs_reward(module):
        optimizer.collect(1)
    elif not output.keys() & {"reward", "signal"}:
        raise TypeError(
            "training_step must return the reward, or a dict with a 'reward' or a 'signal'; "
            "return {'reward': None} for a batch that is to teach nothing"
        )


def _summed_over(trainer: pl.Trainer) -> str | None:
    if trainer.world_size > 1:
        return "several processes"
    return "several accumulated batches" if trainer.accumulate_grad_batches > 1 else None


def _warn_of_stranded_parameters(trainer: pl.Trainer, model: nn.Module) -> None:
    wrappers = [each for each in model.modules() if isinstance(each, CreditScheme)]
    norms = {gains.norm for wrapper in wrappers for gains in wrapper.gains()}
    groups = [group for optimizer in trainer.optimizers for group in optimizer.param_groups]
    trained = {parameter for group in groups for parameter in group["params"]}
    if stranded := [
        f"{name or 'the module'} ({type(module).__name__})"
        for name, module in model.named_modules()
        if module not in norms
        and any(p.requires_grad and p.numel() for p in set(module.parameters(False)) - trained)
    ]:
        warnings.warn(
            f"only gradients could train {', '.join(stranded)}, and none are computed; use "
            "torch_hebb's layers instead, or call requires_grad_(False) on what is to stay fixed",
            stacklevel=2,
        )
