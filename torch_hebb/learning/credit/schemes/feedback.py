"""Credit assignment through feedback synapses of their own."""

from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_hebb.learning.credit import (
    SHALLOW,
    CreditScheme,
    Route,
    alignment,
    mirrored_feedback,
    random_feedback,
)
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.rules.base import Rule

ALIGNED = 0.5
"""Below this cosine between feedback and forward weights, a layer hardly passes credit on."""


class Feedback(CreditScheme):
    """Lets every layer of a network learn from one reward, through feedback synapses.

    The network ends in a :class:`Choice`, which samples a guess a from p = softmax(h − θ). The
    global signal is the prediction error δ = r − p_a. The guess sends feedback down a separate set
    of synapses B, and each neuron multiplies its feedback by the slope of its activation:

        g_output = (onehot(a) − p) / (1 − p_a),    g_below = (g B) · slope,    Δw_ij ∝ δ g_i x_j

    This follows Roelfsema and van Ooyen, *Attention-gated reinforcement learning of internal
    representations for classification* (2005). B has the wiring of the forward weights W. It gets
    the same local change and decay, so that the two align with no weight transport (Kolen and
    Pollack, 1994).

    A ``Sequential`` of known modules never touches autograd. In any other module, torch supplies
    the slopes of the operations without synapses. No weight gets a gradient, and a network in which
    credit would cross a forward weight is refused.

    Args:
        network: Any module, or named modules to run one after another.
        rule: By default ``NormalizedThreeFactor()``. Its ``rate`` is the learning rate.
        start: ``"random"`` draws B with no regard to W. ``"mirror"`` estimates W from white noise
            (Akrout et al., 2019), so that learning is close to backprop from the first step. Either
            replaces the B that a network has. By default that B stays, and a new one is random,
            except in a converted or frozen layer and in a network of more than three that learn.
        fixed: Keep B as it starts, which then is at random unless ``start`` says otherwise. This is
            feedback alignment (Lillicrap et al., 2016).

    Example:
        >>> import torch, torch_hebb as th
        >>> from torch import nn
        >>> model = Feedback(nn.Sequential(
        ...     th.DilutedLinear(2, 32, activation=nn.ReLU(), seed=0),
        ...     th.DilutedLinear(32, 2, activation=th.Choice(), seed=1),
        ... ))
        >>> x, xor = torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]]), torch.tensor([0, 1, 1, 0])
        >>> for _ in range(300):
        ...     th.reinforce(model, model(x).argmax(1) == xor)
        >>> model.eval()(x).argmax(1)
        tensor([0, 1, 1, 0])
    """

    def __init__(
        self,
        network: nn.Module | dict[str, nn.Module],
        *,
        rule: Rule | None = None,
        start: Literal["random", "mirror"] | None = None,
        fixed: bool = False,
    ) -> None:
        if start not in (None, "random", "mirror"):
            raise ValueError(f"start must be 'random', 'mirror' or None, got {start!r}")
        self.start, self.fixed = start, bool(fixed)
        self._connected = False  # until the constructor has run
        # The layers whose forward weights may be set from outside, with no learning to follow them.
        self._watched: dict[PlasticLayer, tuple[int, int | None] | None] = {}
        super().__init__(network, rule=rule)
        self._connected = True

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "start" and vars(self).get(name, value) != value:
            raise AttributeError("the feedback has started already; wrap model[:] with that start")
        super().__setattr__(name, value)

    @property
    def moves_feedback(self) -> bool:
        return not self.fixed

    @property
    def output_leads(self) -> bool:
        return self.start == "random" and not self.fixed

    def connect(self, route: Route) -> None:
        for layer in route.returning if route.is_chain else ():
            layer.check_feedback()
        start, shared, watched = self._start(), dict[int, Tensor](), {}
        mirror_all = start == "mirror" or (start is None and route.learning > SHALLOW)
        # Tied weights change in each of their layers, so these must all change the same feedback.
        tied = {id(layer.weight) for layer in route.returning}
        for layer in (layer for layer in route.layers if id(layer.weight) in tied):
            rules = route.rules_of(layer)
            learns = bool(rules.gated) and layer.any_plastic
            if id(layer.weight) in shared:
                layer.feedback = shared[id(layer.weight)]
            elif layer.feedback is None or (start and not self._connected):
                mirror = mirror_all or (start is None and (layer.converted or not learns))
                with torch.inference_mode(layer.weight.is_inference()):
                    layer.feedback = _first(layer, mirror=mirror, learns=learns and not self.fixed)
            shared[id(layer.weight)] = layer.feedback
            follows = layer.training and learns and not (mirror_all and rules.normalizing)
            if self.training and not (self.fixed or start == "random" or follows):
                watched[layer] = self._watched.get(layer)
        self._watched = watched

    def _start(self) -> str | None:
        return self.start or ("random" if self.fixed else None)

    def prepare(self) -> Route:
        route = super().prepare()
        for layer, seen in self._watched.items() if self._connected else ():
            if (
                layer.training
                and layer.any_plastic
                and route.rules_of(layer).normalizing in layer.states
            ):
                continue  # it aligns by learning
            weight = layer.weight
            if seen != (now := (id(weight), None if weight.is_inference() else weight._version)):
                if alignment(layer) < ALIGNED:
                    layer.feedback.copy_(mirrored_feedback(layer))
                self._watched[layer] = now
        return route

    def extra_repr(self) -> str:
        chosen = {"start": self.start, "fixed": self.fixed}
        return ", ".join(f"{name}={value!r}" for name, value in chosen.items() if value)


def _first(layer: PlasticLayer, *, mirror: bool, learns: bool) -> Tensor:
    # Random synapses that learn start small, so that what they learn soon outweighs the draw.
    return mirrored_feedback(layer) if mirror else random_feedback(layer, 0.1 if learns else 1.0)
