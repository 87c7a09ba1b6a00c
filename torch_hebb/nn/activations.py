"""What a neuron does with h − θ, and what that implies for the coding of its states."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_count, check_number
from torch_hebb._stored import Pickled
from torch_hebb.functional.coding import Coding
from torch_hebb.nn import guessing, rare, winners
from torch_hebb.nn.experience import Experience, Terms
from torch_hebb.nn.outcomes import SAMPLES, USUAL, Outcome
from torch_hebb.nn.recording import active_recorder


class Step(nn.Module):
    """A threshold neuron, whose state is 1 where h > θ, and otherwise 0.

    Example:
        >>> Step()(torch.tensor([-1.0, 0.0, 2.0]))
        tensor([0., 0., 1.])
    """

    coding = Coding.BINARY

    def forward(self, drive: Tensor) -> Tensor:
        return drive.detach().sign().relu_()  # several times faster than going through bool


class Sign(nn.Module):
    """A threshold neuron, whose state is +1 where h > θ, and otherwise −1.

    Example:
        >>> Sign()(torch.tensor([-1.0, 0.0, 2.0]))
        tensor([-1., -1.,  1.])
    """

    coding = Coding.BIPOLAR

    def forward(self, drive: Tensor) -> Tensor:
        return self.coding.encode(drive.detach().sign().relu_())


class Tanh(nn.Module):
    """The analog neuron tanh(g (h − θ)) of Stariolo and Tsallis, eq. 16.

    Args:
        gain: The gain g. As it grows, this becomes :class:`Sign`.

    Example:
        >>> Tanh(gain=100.0)(torch.tensor([-1.0, 0.0, 2.0]))
        tensor([-1.,  0.,  1.])
    """

    coding = Coding.BIPOLAR

    def __init__(self, gain: float = 1.0) -> None:
        super().__init__()
        self.gain = check_number("gain", gain)
        if gain <= 0:
            raise ValueError(f"gain must be positive, got {gain}")

    def forward(self, drive: Tensor) -> Tensor:
        return torch.tanh(self.gain * drive)

    def extra_repr(self) -> str:
        return f"gain={self.gain}"


class KWinners(nn.Module):
    """k-winners-take-all: the ``k`` neurons with the greatest h − θ are 1, and the others 0.

    The neurons lie along the last dimension. In a convolution, the channels compete at each
    position.

    Args:
        k: The number of winners.
        above: If given, a winner fires only when its h − θ also exceeds this.

    Example:
        >>> KWinners(2)(torch.tensor([-3.0, -1.0, 2.0]))
        tensor([0., 1., 1.])
    """

    coding = Coding.BINARY

    def __init__(self, k: int, *, above: float | None = None) -> None:
        super().__init__()
        self.k = check_count("k", k)
        self.above = None if above is None else check_number("above", above)

    def check_width(self, neurons: int) -> None:
        """Refuse a layer with fewer neurons than winners."""
        if self.k > neurons:
            raise ValueError(f"k must be at most the number of neurons, {neurons}, got k={self.k}")

    def forward(self, drive: Tensor) -> Tensor:
        self.check_width(drive.shape[-1])
        return winners.choose(drive.detach(), self.k, self.above)

    def extra_repr(self) -> str:
        return f"k={self.k}" + ("" if self.above is None else f", above={self.above}")


class Choice(Pickled, nn.Module):
    """A one-hot choice of one neuron: sampled in training mode, the greatest in evaluation mode.

    The neurons lie along the last dimension, and neuron i is chosen with the probability
    (1 − ε) softmax(β (h − θ))_i + ε / N. As the last activation inside a :class:`CreditScheme`, it
    is the guess that the reward judges. Its random state comes from the layer's seed, or else from
    torch's global generator, and is saved with the layer.

    As :func:`reinforce` judges its guesses, it learns the range of the rewards and how generous
    they are, and β grows from 1 to 30. So it comes to play the best answer under graded, rare and
    noisy rewards. It also tries an answer that it seldom gives wherever that answer is more likely
    than usual, so that a rare class is learnt too.

    Args:
        exploration: ε, the share of the choices that are uniformly random.
        favour_rare: Whether to try rare answers in that way.
        matching: Whether to match the rewards and not maximize them. β then stays 1, rewards must
            lie in [0, 1], and the prediction error is always r − p.

    Attributes:
        shares: The running mean of each neuron's probability, which is empty before any reward. It
            is None unless rare answers are favoured.
        experience: What it has learnt about the rewards.

    Example:
        >>> Choice().eval()(torch.tensor([-3.0, 2.0, -1.0]))
        tensor([0., 1., 0.])
        >>> Choice(exploration=0.1).probabilities(torch.tensor([0.0, 99.0]))
        tensor([0.0500, 0.9500])
    """

    coding = Coding.BINARY
    random_state: Tensor
    shares: Tensor | None  # no buffer, since its size changes, which weight averaging minds

    def __init__(
        self, exploration: float = 0.02, *, favour_rare: bool = True, matching: bool = False
    ) -> None:
        super().__init__()
        self.exploration = check_number("exploration", exploration, 0, 1)
        self.register_buffer("random_state", torch.tensor(-1))  # negative until it is seeded
        self.favour_rare, self.matching, self.experience = favour_rare, matching, Experience()

    @property
    def favour_rare(self) -> bool:
        """Whether rare answers are tried more often. Setting it forgets which those are."""
        return self.shares is not None

    @favour_rare.setter
    def favour_rare(self, wanted: bool) -> None:
        self.shares = torch.empty(0, device="cpu") if wanted else None

    @property
    def terms(self) -> Terms | None:
        """How a reward for its guess becomes a prediction error, or None if that is r − p."""
        return None if self.matching else self.experience.terms

    def start_from(self, random_state: int, device: torch.device) -> None:
        """Take a random state from the layer, and forget all rewards."""
        self.random_state = torch.tensor(random_state, device=device)
        self.favour_rare, self.experience = self.favour_rare, Experience()

    def policy(self, neurons: int) -> guessing.Policy:
        """Return how it guesses among that many neurons."""
        shares = (
            self.shares if self.shares is not None and self.shares.shape == (neurons,) else None
        )
        sharpness = 1.0 if self.matching else self.experience.sharpness
        return guessing.Policy(sharpness, self.exploration, shares)

    def probabilities(self, drive: Tensor) -> Tensor:
        """Return the probability with which training mode would choose each neuron, given h − θ."""
        return self.policy(drive.shape[-1]).chances(drive.detach())

    def learn(self, outcome: Outcome) -> None:
        """Take note of what the guesses of one update earned."""
        learnt: dict[str, Any] = {}
        if not self.matching:
            learnt["experience"] = self.experience.after(outcome[:USUAL].tolist())
        if self.shares is not None:
            learnt["shares"] = rare.followed(self.shares, outcome[USUAL:], outcome.item(SAMPLES))
        for name, value in learnt.items():  # nn.Module's own assignment is slow for every update
            object.__setattr__(self, name, value)

    def forward(self, drive: Tensor) -> Tensor:
        if not isinstance(drive, Tensor):
            entries = f" with {list(drive)}" if isinstance(drive, dict) else ""
            raise TypeError(
                f"a Choice takes one tensor of scores, got {type(drive).__name__}{entries}; put "
                'the model into a module whose forward returns them, as in model(x)["logits"]'
            )
        recorder = active_recorder()
        return self.choose(drive) if recorder is None else recorder.choose(drive, self)

    def choose(self, drive: Tensor) -> Tensor:
        """Return the one-hot choice, and tell no wrapper of it."""
        drive = drive.detach() if drive.requires_grad else drive
        if not self.training or drive.is_meta or torch.jit.is_tracing():
            return torch.zeros_like(drive).scatter(-1, drive.argmax(-1, keepdim=True), 1.0)
        if (neurons := drive.shape[-1]) == 1:
            warnings.warn(
                "a Choice among one neuron always gives 1; for yes or no, use two neurons",
                stacklevel=2,
            )
        state = self._buffers["random_state"]
        assert state is not None
        return guessing.guess(drive, self.policy(neurons), state)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"experience": self.experience.numbers()}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        self.experience = Experience.of(vars(self)["experience"])
        self.shares = None if self.shares is None else _own(self.shares)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *args)
        if self.shares is not None:
            destination[f"{prefix}shares"] = self.shares.clone()
        numbers = self.experience.numbers()
        destination[f"{prefix}experience"] = torch.tensor(
            numbers, dtype=torch.float64, device="cpu"
        )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        whole, experience = f"{prefix}random_state" in state_dict, self.experience
        if (stored := state_dict.pop(key := f"{prefix}experience", None)) is not None:
            try:
                experience = experience if stored.is_meta else Experience.of(stored.tolist())
            except (AttributeError, TypeError, ValueError) as error:
                raise ValueError(f"the stored {key} is damaged: {error}") from error
        elif whole:
            experience = Experience()
        if (stored := state_dict.pop(key := f"{prefix}shares", None)) is not None:
            vector = isinstance(stored, Tensor) and stored.ndim == 1 and stored.is_floating_point()
            if not (vector and (stored.is_meta or ((stored >= 0) & (stored < 2)).all())):
                raise ValueError(f"the stored {key} is damaged: it must hold probabilities")
            self.shares = _own(stored)
        elif whole:  # a stored choice goes on guessing as it did
            self.favour_rare = False
        self.experience = experience
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        return f"exploration={self.exploration}{', matching=True' * self.matching}"


def _own(shares: Tensor) -> Tensor:
    return (
        torch.empty(0, device="cpu")
        if shares.is_meta
        else shares.to("cpu", torch.float32, copy=True)
    )


def winners_of(activation: nn.Module) -> int | None:
    """Return how many neurons an activation lets fire, if it fixes that."""
    if isinstance(activation, KWinners):
        return activation.k
    return 1 if isinstance(activation, Choice) else None


def coding_of(activation: nn.Module) -> Coding:
    """Return an activation's ``coding``, or else ±1 for torch's odd functions and 0/1 otherwise."""
    odd = isinstance(activation, nn.Tanh | nn.Hardtanh | nn.Softsign | nn.Identity)
    guess = Coding.BIPOLAR if odd and not isinstance(activation, nn.ReLU6) else Coding.BINARY
    return getattr(activation, "coding", guess)


def gain_of(activation: nn.Module) -> float:
    """Return √2 for a rectifier, which passes on half of its input's variance, and otherwise 1.

    This is He et al., *Delving deep into rectifiers* (2015).
    """
    rectifiers = nn.ReLU, nn.ReLU6, nn.LeakyReLU, nn.GELU, nn.SiLU, nn.Mish, nn.Hardswish
    if not isinstance(activation, rectifiers):
        return 1.0
    return math.sqrt(2 / (1 + getattr(activation, "negative_slope", 0) ** 2))


def firing_level_of(activation: nn.Module) -> float:
    """Return the output above which a neuron counts as firing: its value at h = θ."""
    return 0.5 if isinstance(activation, nn.Sigmoid | nn.Hardsigmoid) else 0.0
