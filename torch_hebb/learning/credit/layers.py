"""How credit reaches the synapses of a linear or convolutional layer, and passes through them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_hebb.learning.credit.activations import (
    check_choice_is_last,
    reads_input,
    root_mean_square,
)
from torch_hebb.learning.credit.passage import (
    Passage,
    Teaching,
    function_for,
    register_passage,
    through,
)
from torch_hebb.nn.activations import Choice
from torch_hebb.nn.conv import DilutedConv2d
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.linear import PUNISHMENT_RULE, REWARD_RULE, DilutedLinear
from torch_hebb.plasticity.update import Update
from torch_hebb.rules.base import Rule
from torch_hebb.synapses.bitwise import anywhere


def learns_from_credit(layer: PlasticLayer) -> bool:
    """Return whether a layer has a rule that takes credit, and any synapse that is plastic."""
    return layer.hebbian is not None and layer.hebbian.gated and anywhere(layer.plastic)


@register_passage(DilutedLinear, DilutedConv2d)
class LayerPassage(Passage):
    """A pass through a layer. Its modulator has the neurons last, as its potentials have."""

    module: PlasticLayer

    def layers(self) -> Sequence[PlasticLayer]:
        layer = self.module
        return [layer] if learns_from_credit(layer) or not anywhere(layer.plastic) else []

    def learns(self) -> bool:
        return learns_from_credit(self.module)

    def adopt(self, rule: Rule) -> None:
        layer = self.module
        default = layer.hebbian == REWARD_RULE and layer.anti_hebbian == PUNISHMENT_RULE
        if default and anywhere(layer.plastic):
            layer.hebbian = rule
        if not layer.wrapped and self.learns():
            layer.anti_hebbian, layer.wrapped = None, True
        elif layer.wrapped and not (layer.hebbian and layer.hebbian.gated):
            layer.wrapped = False  # the user has given it a rule of its own since

    def returning(self) -> Sequence[PlasticLayer]:
        if isinstance(self.module, DilutedConv2d):
            self.module.check_feedback()
        return [self.module]

    def check(self, *, last: bool) -> None:
        if isinstance(self.module.activation, Choice):
            check_choice_is_last(last and isinstance(self.module, DilutedLinear))
        else:
            function_for(self.module.activation)

    def run(self, x: Any, **options: Any) -> Any:
        layer, training = self.module, self.module.training
        layer.training = True  # a frozen stage must remember too, to pass credit on
        layer.borrows = True  # the wrapper copies what enters it and what leaves it
        try:
            self.y = layer(x)
        finally:
            layer.training, layer.borrows = training, False
        self.batch, self.layout = layer.remembered(), layer.layout()
        self.threshold = layer.threshold.to(self.batch.potential.dtype, copy=True)
        self.jitters: list[Tensor] = []
        if isinstance(layer.activation, Choice):
            self.choice = self.drive, self.batch.post
        return self.y

    @cached_property
    def drive(self) -> Tensor:
        """h − θ in the remembered pass."""
        return self.batch.potential - self.threshold

    def redrive(self, x: Tensor | None) -> Tensor:
        """Return h − θ for another input, or with None for the remembered one."""
        return self.drive if x is None else self.module.drive(x)

    def rerun(self, x: Any, jitter: float) -> Any:
        layer, drive = self.module, self.redrive(x)
        if layer.training and self.learns():
            if not self.jitters:  # jitter in a neuron that cannot respond would only add noise
                slope = self._gate(torch.ones_like(drive))
                self.size = jitter * root_mean_square(self.drive)
                self.responsive = (slope != 0).to(drive.dtype)
            generator = torch.Generator(drive.device).manual_seed(layer.next_seed())
            signs = torch.empty_like(drive).bernoulli_(0.5, generator=generator).mul_(2).sub_(1)
            self.jitters.append(signs.mul_(self.responsive))
            drive = drive.addcmul(signs, self.size)
        return self._as_output(layer.activation(drive.clone() if drive is self.drive else drive))

    def receive(self, credit: Tensor) -> Tensor:
        if self.choice is not None:
            return credit
        return self._gate(credit.movedim(-3, -1) if self._is_convolution else credit)

    def correlate(self, effects: Sequence[Tensor]) -> Tensor:
        total = torch.zeros_like(self.drive, dtype=effects[0].dtype)
        for effect, signs in zip(effects, self.jitters, strict=True):
            total.addcmul_(effect.view(*effect.shape, *[1] * (signs.ndim - effect.ndim)), signs)
        return total.div_(self.size * len(effects))

    def send_back(self, modulator: Tensor) -> Tensor:
        self.module.last_batch = self.batch
        return self.module.send_back(modulator)

    def plan(self, modulator: Tensor, teaching: Teaching) -> list[Update]:
        layer = self.module
        if not (layer.training and self.learns()):
            return []
        layer.last_batch = self.batch  # the layer may have run again since, or twice in the pass
        modulators = {"hebbian": self._as_output(modulator)}
        return [layer.plan(modulators, scale=teaching.scales(layer), power=teaching.power)]

    @property
    def _is_convolution(self) -> bool:
        return isinstance(self.module, DilutedConv2d)

    def _as_output(self, values: Tensor) -> Tensor:
        return values.movedim(-1, -3) if self._is_convolution else values

    def _gate(self, credit: Tensor) -> Tensor:
        activation, post = self.module.activation, self.batch.post
        return through(activation, self.drive if reads_input(activation) else post, post, credit)
