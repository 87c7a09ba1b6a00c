"""Keeping Lightning's weight averaging to the weights."""

from typing import Any

from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel, get_swa_avg_fn

from .framework import Callback, pl
from .rewiring import RewiringCallback

AVERAGING = pl.callbacks.WeightAveraging, pl.callbacks.StochasticWeightAveraging
_STATISTICS = "running_mean", "running_var"


def averagers(trainer: Any) -> list[Any]:
    """Return the Trainer's callbacks that average weights."""
    return [each for each in trainer.callbacks if isinstance(each, AVERAGING)]


class SafeAveraging(Callback):
    """Lets the averaged copy follow the module in all but its parameters and running statistics."""

    def setup(self, trainer: Any, module: pl.LightningModule, stage: str) -> None:
        self._wiring: dict[str, Tensor] | None = None
        for each in averagers(trainer) if stage == "fit" else ():
            if obstacle := _obstacle(trainer, module, each):
                raise ValueError(f"{type(each).__name__} cannot average weights {obstacle}")

    def _copy_again(self, trainer: Any, module: pl.LightningModule, *_: Any) -> None:
        """Renew the copy, which was made before the module met its data and the other processes."""
        if trainer.state.fn == "fit" and self._wiring is None and averagers(trainer):
            state = module.state_dict().items()
            self._wiring = {k: v.clone() for k, v in state if k.endswith((".mask", ".columns"))}
            for each in averagers(trainer):
                each.setup(trainer, module, "fit")
                if isinstance(each._average_model, AveragedModel):
                    _pass_over_integers(each._average_model)

    on_load_checkpoint = on_fit_start = _copy_again

    def _follow(self, trainer: Any, module: pl.LightningModule, *_: Any) -> None:
        if self._wiring is None:
            return
        state = module.state_dict()
        for name, before in self._wiring.items():
            if not before.cpu().equal(state[name].cpu()):
                raise RuntimeError(f"weights cannot be averaged, as the wiring {name} has changed")
        for each in averagers(trainer):
            if isinstance(average := each._average_model, AveragedModel):
                average.module.load_state_dict(state | _averaged(average))

    on_validation_start = on_save_checkpoint = on_train_end = _follow


def _obstacle(trainer: Any, module: nn.Module, averager: Any) -> str | None:
    if getattr(module, "sequential", False):
        return f"for a {type(module).__name__} with sequential=True, whose result is its last state"
    for each in trainer.callbacks:
        if isinstance(each, RewiringCallback | pl.callbacks.ModelPruning):
            return f"while {type(each).__name__} changes the wiring; average in a run after it"
    stochastic = isinstance(averager, pl.callbacks.StochasticWeightAveraging)
    if stochastic and averager.pl_module_contains_batch_norm(module):
        return "with batch norm, since its extra epoch would learn; use WeightAveraging"
    return None


def _pass_over_integers(average: AveragedModel) -> None:
    one, many = average.avg_fn or get_swa_avg_fn(), average.multi_avg_fn

    def floats(old: Any, new: Any, count: Any) -> None:  # it gets one dtype at a time
        if many is not None and old[0].is_floating_point():
            many(old, new, count)

    average.avg_fn = lambda old, new, n: one(old, new, n) if old.is_floating_point() else new
    average.multi_avg_fn = many and floats


def _averaged(average: AveragedModel) -> dict[str, Tensor]:
    """Return the parameters and running statistics of the copy, once it has averaged any."""
    model = average.module
    statistics = {k: v for k, v in model.named_buffers() if k.endswith(_STATISTICS)}
    return (
        dict(model.named_parameters(remove_duplicate=False)) | statistics
        if average.n_averaged
        else {}
    )
