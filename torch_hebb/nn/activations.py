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
    (1 − ε) softmax(h − θ)_i + ε / N. As the last activation inside :class:`Feedback` or
    :class:`Perturbation`, it is the guess that the reward judges. Its random state comes from the
    layer's seed, or else from torch's global generator, and is saved with the layer.

    Once :func:`reinforce` has judged its guesses, it also tries an answer that it seldom gives
    wherever that answer is more likely than usual, so that a rare class is learnt too.

    Args:
        exploration: ε, the share of the choices that are uniformly random.
        favour_rare: Whether to try rare answers in that way.

    Attributes:
        shares: The running mean of each neuron's probability, which is empty before any reward. It
            is None unless rare answers are favoured.

    Example:
        >>> Choice().eval()(torch.tensor([-3.0, 2.0, -1.0]))
        tensor([0., 1., 0.])
    """

    coding = Coding.BINARY
    random_state: Tensor
    shares: Tensor | None  # no buffer, since its size changes, which weight averaging minds

    def __init__(self, exploration: float = 0.02, *, favour_rare: bool = True) -> None:
        super().__init__()
        self.exploration = check_number("exploration", exploration, 0, 1)
        self.register_buffer("random_state", torch.tensor(-1))  # negative until it is seeded
        self.favour_rare = favour_rare

    @property
    def favour_rare(self) -> bool:
        """Whether rare answers are tried more often. Setting it forgets which those are."""
        return self.shares is not None

    @favour_rare.setter
    def favour_rare(self, wanted: bool) -> None:
        self.shares = torch.empty(0, device="cpu") if wanted else None

    def start_from(self, random_state: int, device: torch.device) -> None:
        """Take a random state from the layer, and forget which answers are rare."""
        self.random_state = torch.tensor(random_state, device=device)
        self.favour_rare = self.favour_rare

    def note_reward(self, drive: Tensor, running: Tensor | None) -> None:
        """Note that the guesses from this input, without its padding, have been judged."""
        if self.training and self.shares is not None:
            self.shares = rare.followed(self.shares, drive.detach(), running)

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
        shares, state = self.shares, self._buffers["random_state"]
        assert state is not None
        shares = shares if shares is not None and shares.shape == (neurons,) else None
        return guessing.guess(drive, self.exploration, shares, state)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(destination, prefix, *args)
        if self.shares is not None:
            destination[f"{prefix}shares"] = self.shares

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        if (stored := state_dict.pop(key := f"{prefix}shares", None)) is not None:
            vector = isinstance(stored, Tensor) and stored.ndim == 1 and stored.is_floating_point()
            if not (vector and (stored.is_meta or ((stored >= 0) & (stored < 2)).all())):
                raise ValueError(f"the stored {key} is damaged: it must hold probabilities")
            self.shares = stored.clone()
        elif f"{prefix}random_state" in state_dict:  # a stored choice goes on guessing as it did
            self.favour_rare = False
        super()._load_from_state_dict(state_dict, prefix, *args)

    def extra_repr(self) -> str:
        return f"exploration={self.exploration}"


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
