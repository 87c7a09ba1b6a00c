"""How a pretrained model is kept from losing what it knows to a noisy reward."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import nn

PRETRAINED_STEP = 0.2
"""What a pretrained layer takes of the normalized step that it would otherwise have."""

TRANSFORMER_STEP = 0.025
"""A further factor for those layers and for norms, if any of the layers works on tokens."""

NEW_HEAD_STEP = 2.0
"""The normalized steps that a new output layer takes, at any depth, above layers that take that."""

BATCH_NORMS = nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm

KEEPS_STATISTICS = "keeps_statistics"
"""The attribute of a batch norm that is to use its running statistics in a credit scheme."""

_HOOKS = "_mark_hooks"


def store_mark(norm: nn.Module) -> None:
    """Let a batch norm's state dict say whether it keeps its statistics."""
    if _HOOKS not in vars(norm):
        saving = norm.register_state_dict_post_hook(_save_mark)
        setattr(norm, _HOOKS, (saving, norm.register_load_state_dict_pre_hook(_load_mark)))


def remove_mark(norm: nn.Module) -> None:
    """Make a batch norm what it was before its conversion."""
    vars(norm).pop(KEEPS_STATISTICS, None)
    for handle in vars(norm).pop(_HOOKS, ()):
        handle.remove()


def _save_mark(norm: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    if vars(norm).get(KEEPS_STATISTICS):
        state[prefix + KEEPS_STATISTICS] = torch.tensor(True, device="cpu")


def _load_mark(norm: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    marked = state.pop(prefix + KEEPS_STATISTICS, None) is not None
    if prefix + "running_var" in state:  # the mark goes with the statistics
        setattr(norm, KEEPS_STATISTICS, marked)


@contextmanager
def kept_statistics(norms: Iterable[nn.Module]) -> Iterator[None]:
    """Run the marked norms as in evaluation mode, as the layers above them have come to expect."""
    marked = [each for each in norms if each.training and vars(each).get(KEEPS_STATISTICS)]
    for norm in marked:
        norm.training = False
    try:
        yield
    finally:
        for norm in marked:
            norm.training = True
