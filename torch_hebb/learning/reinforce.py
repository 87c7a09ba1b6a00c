"""One global reward, or one signed signal, for a whole network."""

from torch import nn

from torch_hebb._autograd import keeps_grad_mode
from torch_hebb._checks import check_number
from torch_hebb.learning import single_sample
from torch_hebb.learning.learners import Learners, Wrapper, outcomes_for, updates_for
from torch_hebb.plasticity.signals import Reward, Signal, check_signal
from torch_hebb.plasticity.update import apply_updates


def reinforce(model: nn.Module, reward: Reward, *, scale: float = 1.0) -> None:
    """Update every plastic layer in ``model`` from a reward for its last forward pass.

        Δw = r · Δw(hebbian) + (1 − r) · Δw(anti_hebbian)

    This is eq. 27 of Bedaux and van Leeuwen, *Biologically inspired learning in a layered neural
    net*. Layers inside a :class:`CreditScheme` learn from the reward prediction error instead, and
    maximize graded, rare and noisy rewards too. If any layer refuses its update, no layer changes.

    Each layer learns from the last batch that it saw in training mode. Layers in ``eval()`` mode
    are left out. So is a layer that has not run since it was last reinforced, unless that is true
    of all layers. A branch that the last pass skipped therefore still learns if it ran in an
    earlier pass that got no reward.

    Args:
        model: A layer, or any module that contains layers.
        reward: The reward r, as a number or a bool, or as one value per sample. It lies in [0, 1],
            or in any range if it judges a :class:`Choice` in a credit scheme.
        scale: A factor on every learning rate, as from a schedule.

    Example:
        >>> import torch, torch_hebb as th
        >>> model = th.DilutedLinear(4, 4, activation=th.KWinners(1), seed=0)
        >>> cues, wanted = torch.eye(4), torch.tensor([2, 0, 3, 1])
        >>> for _ in range(50):
        ...     reinforce(model, model(cues).argmax(1) == wanted)
        >>> model(cues).argmax(1)
        tensor([2, 0, 3, 1])
    """
    _learn(model, Signal.of_reward(reward), scale)


def modulate(model: nn.Module, signal: Reward, *, scale: float = 1.0) -> None:
    """Apply a three-factor update to every plastic layer in ``model``.

        Δw = signal · Δw(hebbian)

    The signal may have any sign and size, as a reward prediction error has, and 0 changes no
    weight. It multiplies each layer's Hebbian rule, even an unsupervised one. The anti-Hebbian rule
    takes no part. In all other respects, this function behaves like :func:`reinforce`.

    To reward a :class:`Choice` in a credit scheme, give :func:`reinforce` the reward, whatever its
    sign. This function would follow the plain policy gradient, which can lose answers for good.

    Args:
        model: A layer, or any module that contains layers.
        signal: The third factor. It is a number, one value per sample, or one value per sample and
            neuron, shaped like the output of the layers that learn.
        scale: A factor on every learning rate, as from a schedule.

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


@keeps_grad_mode
def _learn(model: nn.Module, signal: Signal, scale: float) -> None:
    learners, scale = Learners.of(model), check_number("scale", scale, 0)
    layers, taking_part = learners.layers, learners.taking_part()
    if (learners.wrappers or not taking_part) and not any(layer.learns for layer in layers):
        raise ValueError("no layer of this model has a rule, so a reward could change nothing")
    if signal.signed and all(layer.hebbian is None for layer in layers):
        raise ValueError("no layer of this model has a Hebbian rule for the signal to multiply")
    if len(taking_part) == 1 and isinstance(wrapper := taking_part[0], Wrapper):
        done = wrapper.try_learning(signal, scale)
    elif signal.stray is not None:
        done = False
    else:
        done = not learners.wrappers and single_sample.try_learning(taking_part, signal, scale)
    if not done:
        apply_updates(updates_for(taking_part, signal, lambda _: scale))
        for choice, outcome in outcomes_for(taking_part, signal):
            choice.learn(outcome)
