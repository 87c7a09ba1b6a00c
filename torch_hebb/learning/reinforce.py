"""One global reward for a whole network."""

from collections.abc import Mapping

from torch import nn

from torch_hebb._checks import check_number
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.plasticity.signals import Reward, check_reward
from torch_hebb.plasticity.update import Update


def reinforce(model: nn.Module, reward: Reward, *, scale: float = 1.0) -> None:
    """Change every plastic layer in ``model`` by r · Hebbian + (1 − r) · anti-Hebbian.

    Bedaux and van Leeuwen, *Biologically inspired learning in a layered neural net*, eq. 27, on
    the activity of the last forward pass. Layers in ``eval()`` mode, and branches that the pass did
    not take, stay as they are. If any layer refuses, none changes.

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
    scales = dict.fromkeys(plastic_layers(model).values(), check_number("scale", scale, 0))
    if not any(layer.learns for layer in scales):
        raise ValueError("no layer of this model has a rule, so a reward could change nothing")
    for update in plan_updates(scales, reward):
        update.apply()


def plastic_layers(model: nn.Module) -> dict[str, PlasticLayer]:
    """The library's layers inside ``model``, by their names there."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    layers = {name: m for name, m in model.named_modules() if isinstance(m, PlasticLayer)}
    if not layers:
        raise ValueError(
            f"this {type(model).__name__} holds no torch_hebb layer, such as DilutedLinear"
        )
    return layers


def plan_updates(scales: Mapping[PlasticLayer, float], reward: Reward) -> list[Update]:
    """The checked updates of those layers that learn and took part in the last forward pass."""
    reward = check_reward(reward)
    learners = [layer for layer in scales if layer.learns]
    training = [layer for layer in learners if layer.training]
    active = [layer for layer in training if layer.last_batch is not None]
    fresh = [layer for layer in active if not layer.remembered().reinforced]
    # With no layer to choose, the first one is left to say what is missing.
    chosen = fresh or active or training[:1] or learners[:1]
    updates = [layer.plan_update(reward, scale=scales[layer]) for layer in chosen]
    for layer in chosen:
        layer.remembered().reinforced = True
    return updates
