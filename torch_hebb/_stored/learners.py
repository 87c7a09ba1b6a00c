"""Migrations of checkpoints, and of pickled LightningModules."""

from collections.abc import Callable

import torch
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torch_hebb._stored import Data


def upgrade_checkpoint(checkpoint: Data) -> Data:
    """Up to format 3, a checkpoint held torch's generator alone, and a plateau's next score."""
    result = dict(checkpoint)
    if (state := result.pop("torch_hebb_random_state", None)) is not None:
        result["torch_hebb_processes"] = [{"random": {"now": {"torch": [state]}}, "state": {}}]
    score = result.pop("torch_hebb_plateau", None)
    if score is not None and result.get("lr_schedulers") and _owes_a_step(result):
        result |= _stepped(result, score)
    return result


def _owes_a_step(checkpoint: Data) -> bool:
    """Whether it was saved after an epoch's validation, and before the scheduler's step."""
    loop = checkpoint["loops"]["fit_loop"]
    batches, epochs = loop["epoch_loop.batch_progress"], loop["epoch_progress"]["current"]
    validated = batches["total"]["completed"] == batches["total"]["processed"]
    behind = checkpoint["lr_schedulers"][0]["last_epoch"] < epochs["started"]
    return batches["is_last_batch"] and validated and behind


def _stepped(checkpoint: Data, score: float) -> Data:
    (stored,) = checkpoint["optimizer_states"]
    groups = stored["param_groups"]
    optimizer = torch.optim.SGD([{"params": [torch.empty(0)], "lr": g["lr"]} for g in groups])
    scheduler = ReduceLROnPlateau(optimizer)
    scheduler.load_state_dict(checkpoint["lr_schedulers"][0])
    scheduler.step(score)
    groups = [group | {"lr": lr} for group, lr in zip(groups, scheduler.get_last_lr(), strict=True)]
    return {
        "optimizer_states": [stored | {"param_groups": groups}],
        "lr_schedulers": [scheduler.state_dict()],
    }


def _with_defaults(**defaults: object) -> Callable[[Data], Data]:
    return lambda attributes: defaults | attributes


STEPS: dict[str, dict[int, Callable[[Data], Data]]] = {
    "checkpoint": {3: upgrade_checkpoint},
    "RewardLearner": {3: _with_defaults(teacher=False)},
    "ImageLearner": {3: _with_defaults(value_range=None, _credit=None)},
    "TaskLearner": {3: _with_defaults(teacher=False, washout=0.0, grace=0.0)},
}
