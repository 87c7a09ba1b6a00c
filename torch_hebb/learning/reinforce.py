"""One global reward, or one signed signal, for a whole network."""

from torch import nn

from torch_hebb._checks import check_number
from torch_hebb.learning.planning import Learners, Signal, plastic_layers
from torch_hebb.learning.single_sample import try_learning
from torch_hebb.plasticity.signals import Reward, check_reward, check_signal
from torch_hebb.plasticity.update import apply_updates

__all__ = ["modulate", "plastic_layers", "reinforce"]


def reinforce(model: nn.Module, reward: Reward, *, scale: float = 1.0) -> None:
    """Change every plastic layer in ``model`` by r · Hebbian + (1 − r) · anti-Hebbian.

    Bedaux and van Leeuwen, *Biologically inspired learning in a layered neural net*, eq. 27, on
    the activity of the last forward pass. Layers inside :class:`Feedback` or :class:`Perturbation`
    learn from the prediction error instead. If any layer refuses its update, none changes.

    Layers in ``eval()`` mode stay as they are. So does a layer that has not run since it was last
    reinforced, unless that is true of all layers. A branch that ran in an earlier pass which got no
    reward still holds that activity, and learns from it.

    Args:
        model: A layer, or any module that holds some.
        reward: r in [0, 1]: a number or a bool, or one for each sample.
        scale: Multiplies every rate, as a schedule would.

    Example:
        >>> import torch, torch_hebb as th
        >>> model = th.DilutedLinear(4, 4, activation=th.KWinners(1), seed=0)
        >>> cues, wanted = torch.eye(4), torch.tensor([2, 0, 3, 1])
        >>> for _ in range(50):
        ...     reinforce(model, model(cues).argmax(1) == wanted)
        >>> model(cues).argmax(1)
        tensor([2, 0, 3, 1])
    """
    _learn(model, Signal(check_reward(reward)), scale)


def modulate(model: nn.Module, signal: Reward, *, scale: float = 1.0) -> None:
    """Change every plastic layer in ``model`` by signal · Hebbian: a three-factor update.

    The signal has any sign and size, as a prediction error has, and 0 changes no weight. It
    multiplies each layer's Hebbian rule, an unsupervised one too. The anti-Hebbian rule takes no
    part. In all other respects this is :func:`reinforce`.

    Args:
        model: A layer, or any module that holds some.
        signal: A number, one for each sample, or one for each sample and neuron, shaped like the
            output of the layers that learn.
        scale: Multiplies every rate, as a schedule would.

    Example:
        >>> import torch, torch_hebb as th
        >>> layer = th.DilutedLinear(2, 1, hebbian=th.rules.PlainHebbian())
        >>> _ = layer.weight.zero_()
        >>> layer.impose(pre=torch.eye(2), post=torch.ones(2, 1))
        >>> modulate(layer, [2.0, -0.5])
        >>> layer.weight.tolist()
        [[2.0, -0.5]]
    """
    _learn(model, Signal(check_signal(signal), signed=True), scale)


def _learn(model: nn.Module, signal: Signal, scale: float) -> None:
    learners, scale = Learners(model), check_number("scale", scale, 0)
    layers = learners.layers.values()
    if not any(layer.learns for layer in layers):
        raise ValueError("no layer of this model has a rule, so a reward could change nothing")
    if signal.signed and all(layer.hebbian is None for layer in layers):
        raise ValueError("no layer of this model has a Hebbian rule for the signal to multiply")
    if learners.wrappers or not try_learning(learners.taking_part(), signal, scale):
        apply_updates(learners.plan([signal], lambda _: scale)[0])
