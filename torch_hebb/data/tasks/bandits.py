"""Tasks in which each option pays by chance, and only the reward says which is best."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hebb._checks import check_count


class Bandit:
    """Options that each pay 1 with their own probability, and otherwise 0.

    Args:
        chances: The probability that each option pays.
        seed: The seed of the rewards. Whether an option would pay in a trial does not depend on
            what was chosen before, so subjects with the same seed meet the same luck.

    Attributes:
        trial: The number of trials that have been played.

    Example:
        >>> bandit = Bandit([1.0, 0.0], seed=0)
        >>> bandit.play(torch.tensor([0, 1, 0])), bandit.best
        (tensor([1., 0., 1.]), 0)
    """

    def __init__(self, chances: Sequence[float] = (0.7, 0.3), *, seed: int) -> None:
        self._chances = torch.as_tensor(chances, dtype=torch.float64, device="cpu").clone()
        fits = self._chances.ndim == 1 and len(self._chances) > 1
        if not (fits and ((self._chances >= 0) & (self._chances <= 1)).all()):
            raise ValueError(f"chances must be two or more probabilities, got {chances!r}")
        self._generator = torch.Generator().manual_seed(check_count("seed", seed, least=0))
        self.trial = 0

    @property
    def choices(self) -> int:
        """The number of options, and so of output neurons."""
        return len(self._chances)

    @property
    def chances(self) -> Tensor:
        """The probability that each option pays in the coming trial."""
        return self._chances.clone()

    @property
    def best(self) -> int:
        """The option that is most likely to pay in the coming trial."""
        return int(self.chances.argmax())

    def play(self, choice: int | Tensor) -> Tensor:
        """Play one trial, and return its reward. A batch of choices is that many players."""
        chosen = torch.as_tensor(choice)
        if chosen.is_floating_point() or ((chosen < 0) | (chosen >= self.choices)).any():
            raise ValueError(
                f"choice must be an integer from 0 to {self.choices - 1}, got {choice!r}; after "
                "a Choice, that is output.argmax(-1)"
            )
        luck = torch.rand(chosen.shape, generator=self._generator, device="cpu")
        paid = luck < self.chances[chosen.long().cpu()]
        self.trial += 1
        return paid.float().to(chosen.device)


class Reversal(Bandit):
    """A :class:`Bandit` whose options change places after every block of trials, with no cue.

    Args:
        chances: The probability that each option pays in the first block. In each later block,
            every option takes over that of the one before it, so two options swap.
        block: The number of trials in a block.
        seed: The seed of the rewards.

    Example:
        >>> task = Reversal(block=1, seed=0)
        >>> task.best, task.play(0).shape, task.best
        (0, torch.Size([]), 1)
    """

    def __init__(
        self, chances: Sequence[float] = (0.8, 0.2), block: int = 200, *, seed: int
    ) -> None:
        super().__init__(chances, seed=seed)
        self.block = check_count("block", block)

    @property
    def chances(self) -> Tensor:
        return super().chances.roll(self.trial // self.block)
