"""What counts as a reward, and how one is matched to a batch."""

from collections.abc import Sequence

import torch
from torch import Tensor

Reward = float | bool | Sequence[float] | Tensor


def check_reward(reward: Reward) -> float | Tensor:
    """A reward as a float, or as a detached tensor with one value a sample, all in [0, 1]."""
    if isinstance(reward, int | float) and 0 <= reward <= 1:
        return float(reward)
    if not isinstance(reward, Tensor):
        try:
            reward = torch.tensor(reward, dtype=torch.float64)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"reward must be a number, or one a sample, got {reward!r}") from error
    values = reward.detach()
    if values.dtype != torch.bool and not torch.equal(inside := values.clamp(0, 1), values):
        raise ValueError(
            "reward must be in [0, 1], from punishment to reward, "
            f"got {values[inside != values][0]:g}; "
            "a ±1 reward converts as (reward + 1) / 2"
        )
    return float(values) if values.ndim == 0 else values


def per_sample(reward: Tensor, batch_shape: torch.Size) -> Tensor:
    """One flat value a sample. A reward for each sequence, say, covers all of its steps."""
    given = reward.shape
    if given == batch_shape:
        return reward.flatten()
    while reward.ndim > 1 and reward.shape[-1] == 1:
        reward = reward.squeeze(-1)
    if reward.shape == batch_shape[: reward.ndim]:
        return reward.flatten().repeat_interleave(batch_shape[reward.ndim :].numel())
    if reward.numel() == batch_shape.numel() and 1 in (reward.ndim, len(batch_shape)):
        return reward.flatten()
    raise ValueError(
        "reward must be a number, or one number for each sample of the last batch, which has "
        f"shape {tuple(batch_shape)}, got shape {tuple(given)}"
    )
