"""What a neuron does with h − θ, and what that implies for the coding of its states."""

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_count, check_finite, check_number
from torch_hebb.functional.coding import Coding
from torch_hebb.nn import winners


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
        return winners.choose(self, drive.detach(), self.k, self.above)

    def extra_repr(self) -> str:
        return f"k={self.k}" + ("" if self.above is None else f", above={self.above}")


class Choice(nn.Module):
    """A one-hot choice of one neuron: sampled in training mode, the greatest in evaluation mode.

    The neurons lie along the last dimension, and neuron i is chosen with the probability
    (1 − ε) softmax(h − θ)_i + ε / N. As the last activation inside :class:`Feedback` or
    :class:`Perturbation`, it is the guess that the reward judges. Its random state comes from the
    layer's seed, or else from torch's global generator, and is saved with the layer.

    Args:
        exploration: ε, the share of the choices that are uniformly random.

    Example:
        >>> Choice().eval()(torch.tensor([-3.0, 2.0, -1.0]))
        tensor([0., 1., 0.])
    """

    coding = Coding.BINARY
    random_state: Tensor

    def __init__(self, exploration: float = 0.02) -> None:
        super().__init__()
        self.exploration = check_number("exploration", exploration, 0, 1)
        self.register_buffer("random_state", torch.tensor(-1))  # negative until it is seeded

    def forward(self, drive: Tensor) -> Tensor:
        drive = drive.detach()
        sampled = self.training and not drive.is_meta
        chosen = self._sample(drive) if sampled else drive.argmax(-1, keepdim=True)
        return torch.zeros_like(drive).scatter_(-1, chosen, 1.0)

    def _sample(self, drive: Tensor) -> Tensor:
        check_finite("the input of Choice", drive.clamp(min=0))  # −∞ rules a neuron out
        if self.random_state < 0:
            self.random_state.fill_(int(torch.randint(2**62, (), device="cpu")))
        generator = torch.Generator(drive.device).manual_seed(int(self.random_state.add_(1)))
        allowed = (drive > -torch.inf).float()
        uniform = allowed.div_(allowed.sum(-1, keepdim=True))
        chances = drive.softmax(-1, dtype=torch.float32).lerp_(uniform, self.exploration)
        rows = chances.reshape(-1, drive.shape[-1])
        return rows.multinomial(1, generator=generator).view(*drive.shape[:-1], 1)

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


def firing_level_of(activation: nn.Module) -> float:
    """Return the output above which a neuron counts as firing: its value at h = θ."""
    return 0.5 if isinstance(activation, nn.Sigmoid | nn.Hardsigmoid) else 0.0
