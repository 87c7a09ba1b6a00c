"""Advice for a plain LightningModule that learns locally, wherever one of our callbacks sees it."""

from typing import Any

_ADVICE = "subclass torch_hebb.lightning.PlasticModule, whose training_step returns the reward"


class AdvisesPlainModules:
    """The hooks that all callbacks of this library share."""

    def on_train_batch_start(self, trainer: Any, module: Any, batch: Any, batch_idx: int) -> None:
        relies_on_steps = trainer.max_steps > 0 or trainer.checkpoint_callbacks
        if relies_on_steps and not trainer.global_step and not module.automatic_optimization:
            has_optimizer = any(each.param_groups for each in trainer.optimizers)
            if trainer.current_epoch or (batch_idx and not has_optimizer):
                raise RuntimeError(
                    f"this {type(module).__name__} takes no optimizer step, so the Trainer would "
                    f"ignore max_steps and write no checkpoint; {_ADVICE}, or call "
                    "self.optimizers().step() in each step"
                )

    def on_exception(self, trainer: Any, module: Any, exception: BaseException) -> None:
        if any(sign in str(exception) for sign in ("not require grad", "In automatic")):
            exception.add_note(f"Local learning has no loss; {_ADVICE}.")
