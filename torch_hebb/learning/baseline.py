"""A running baseline, against which a graded reward is compared."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_number
from torch_hebb._stored import Pickled
from torch_hebb.plasticity.signals import Reward, check_reward


class RewardBaseline(Pickled, nn.Module):
    """Expresses a graded reward as the fraction of the possible improvement over its running mean.

        r′ = max(r − b, 0) / (1 − b),    then    b ← b + rate · (r − b)

    This is the "relative measure" in the outlook of Bedaux and van Leeuwen, *Biologically inspired
    learning in a layered neural net*. A partly right answer is rewarded when it is first found, and
    punished once it has become usual, so that the search goes on. A full reward stays 1. A
    :class:`Choice` in a credit scheme needs no baseline: give it the reward itself.

    Args:
        rate: The rate in (0, 1] at which the baseline b follows the rewards. At 1, the baseline is
            the previous reward.

    Attributes:
        mean: The baseline b. It is NaN until the first reward sets it. Each process has its own.

    Example:
        >>> baseline = RewardBaseline(rate=0.5)
        >>> [baseline.compare(reward) for reward in (0.0, 0.5, 0.25, 1.0)]
        [0.0, 0.5, 0.0, 1.0]
    """

    def __init__(self, rate: float = 0.1) -> None:
        super().__init__()
        self.rate = check_number("the baseline's rate", rate, 0, 1)
        if rate == 0:
            raise ValueError("the baseline's rate must be above 0, or it would never move")
        # Not a buffer: not every device could hold a float64, and DDP would broadcast it.
        self.mean = torch.tensor(math.nan, dtype=torch.float64, device="cpu")

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[prefix + "mean"] = self.mean

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        _, _, missing, _, errors = args
        if (mean := state_dict.pop(key := prefix + "mean", None)) is None:
            missing.append(key)
        elif not isinstance(mean, Tensor) or mean.numel() != 1:
            errors.append(f"{key} must be a tensor of one number, got {mean!r:.60}")
        else:
            self.mean.fill_(float(mean))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def compare(self, reward: Reward) -> float | Tensor:
        """Return the relative reward r′, for one reward or for one reward per sample.

        In training mode, the baseline then moves toward the mean of these rewards.
        """
        reward = check_reward(reward)
        rewards = (
            reward.cpu().double() if isinstance(reward, Tensor) else self.mean.new_tensor(reward)
        )
        latest, usual = float(rewards.mean()), float(self.mean)
        usual = latest if math.isnan(usual) else usual
        relative = torch.where(rewards > usual, (rewards - usual) / (1 - usual), rewards == 1)
        if self.training and rewards.numel():
            self.mean.fill_(usual + self.rate * (latest - usual))
        if isinstance(reward, Tensor):
            return relative.to(torch.promote_types(reward.dtype, torch.float32)).to(reward.device)
        return float(relative)

    def extra_repr(self) -> str:
        return f"rate={self.rate}"
