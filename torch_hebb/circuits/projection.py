"""The synapses from one population to another."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_number
from torch_hebb._fast_paths import hooked
from torch_hebb.circuits.populations import Population
from torch_hebb.neurons.model import NeuronModel
from torch_hebb.nn.activations import Step
from torch_hebb.nn.linear import DilutedLinear, has_default_rules
from torch_hebb.plasticity.layout import Layout
from torch_hebb.plasticity.record import Record
from torch_hebb.plasticity.rules import Leaf, Rules


def steps_in(what: str, seconds: float, dt: float) -> int:
    """Return the number of steps in a time, or refuse one that is no multiple of the step."""
    steps = round(check_number(what, seconds, 0) / dt)
    if abs(seconds / dt - steps) > 1e-6 + 2e-7 * steps:
        nearest = (seconds // dt * dt, (seconds // dt + 1) * dt)
        raise ValueError(
            f"{what} must be a multiple of the step dt={dt:g} s, such as {nearest[0]:g} or "
            f"{nearest[1]:g}, got {seconds:g}"
        )
    return steps


class Projection(nn.Module):
    """An ordinary layer's synapses and rules, between two populations of a :class:`Circuit`.

    It conducts gain · Σ_j w_ij x_j − θ_i, where x is what the source put out one step
    before, plus the delay.

    Args:
        source: The name of the presynaptic population.
        target: That of the postsynaptic one.
        layer: The synapses, dense or sparse. They learn by the ``hebbian`` rule that it was given.
        delay: In seconds, and a multiple of the step.
        receptor: Where that goes: to one of the target's ``receptors``, or to a variable such as
            ``"v"`` or ``"g_e"``, which then jumps by the weight at each spike. By default it is a
            current for one step. Of two receptors, the first then gets the positive terms, and the
            second the size of the negative ones.
        gain: A factor on what it conducts, so that the weights can have any unit.
        release: A model of each source neuron's terminals, which turns the spikes that arrive into
            x, such as :class:`~torch_hebb.neurons.ShortTermPlasticity`. The rules see the spikes.
        name: By default ``"E_to_I"``, for the source E and the target I.
    """

    def __init__(
        self,
        source: str,
        target: str,
        layer: DilutedLinear,
        *,
        delay: float = 0.0,
        receptor: str | None = None,
        gain: float = 1.0,
        release: NeuronModel | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(layer, DilutedLinear):
            raise TypeError(
                f"a projection's layer must be a DilutedLinear, got {type(layer).__name__}"
            )
        if not isinstance(release, NeuronModel | None):
            raise TypeError(
                f"release must be a NeuronModel, such as ShortTermPlasticity(), got {release!r}"
            )
        self.source, self.target, self.layer, self.receptor = source, target, layer, receptor
        self.delay, self.gain, self.release = delay, gain, release
        self.name = name or f"{source}_to_{target}"

    def extra_repr(self) -> str:
        chosen = {name: getattr(self, name) for name in ("delay", "receptor", "release")}
        chosen["gain"] = self.gain != 1 and self.gain
        options = "".join(f", {name}={value!r}" for name, value in chosen.items() if value)
        return f"{self.source!r}, {self.target!r}{options}"

    @property
    def has_rule(self) -> bool:
        """Whether its layer was given a Hebbian rule, and has a synapse that may follow it."""
        rule = self.layer.hebbian
        return not (rule is None or getattr(rule, "default", False)) and self.layer.any_plastic

    def leaves(self) -> list[Leaf]:
        """Return the parts of the rule by which it learns in a run. In ``eval()`` it has none."""
        learns = self.layer.training and self.has_rule
        return [leaf for leaf in self.layer.rules.leaves if learns and leaf.slot == "hebbian"]

    def age(self, dt: float) -> int:
        """Return how many steps ago its source put out what arrives now."""
        return 1 + steps_in(f"the delay of {self.name}", self.delay, dt)

    def record(self, pre: Tensor, post: Tensor, dt: float, *, fixed: bool = False) -> Record:
        """Return ``(batch, time, neurons)`` activity as a call of the layer."""
        rules = Rules(None) if fixed and has_default_rules(self.layer) else None
        layout = Layout(pre.shape[:2], (), 1, None, dt)
        return Record(pre, self.layer.drive(pre), post, layout, rules, recurrent=True)

    def restart(self) -> None:
        """Clear what its rules remember of earlier spikes, as new trials begin."""
        layer = self.layer
        layer.forget()
        layer.restart_traces(layer.rules, None)
        fading = {key for key, each in layer.rules.transforms.items() if each.modulated}
        layer.states = {key: state for key, state in layer.states.items() if key not in fading}

    def leave_trials(self) -> None:
        """Do so before a run, if those spikes were a forward pass's."""
        traces = [each for k in self.leaves() for each in self.layer.states.get(k.key, {}).values()]
        if self.layer.last_record or any(each.ndim == 2 and len(each) > 1 for each in traces):
            self.restart()

    def check(self, source: Population, target: Population, dt: float) -> None:
        """Refuse whatever it could not honour between two populations."""
        layer, receptors = self.layer, target.model.receptors
        self.age(dt)
        check_number(f"the gain of {self.name}", self.gain)
        if layer.shape != (target.size, source.size):
            raise ValueError(
                f"{self.name} needs DilutedLinear({source.size}, {target.size}), for the sizes of "
                f"its populations, got DilutedLinear({layer.in_features}, {layer.out_features})"
            )
        names = [*receptors, *(variables := list(target.model.rest()))]
        if self.receptor not in (names if len(receptors) > 2 else (*names, None)):
            raise ValueError(
                f"the receptor of {self.name} must be one of {names}, those of "
                f"{type(target.model).__name__}, got {self.receptor!r}"
            )
        if not isinstance(layer.activation, Step | nn.Identity) or hooked(layer):
            raise ValueError(
                f"{self.name} uses only its layer's synapses and rules, so an activation or a hook "
                "would have no effect; choose the target's model, or change the weights"
            )
        if self.release is not None:
            self.release.check(source.size, dt)
        for piece in self._pieces():
            if abs((getattr(piece, "dt", None) or dt) / dt - 1) > 1e-6:
                raise ValueError(f"{piece!r} in {self.name} needs the circuit's dt={dt:g}")
        signed = target.model.signed or self.receptor in (None, *variables[:1])
        self._check_signs(unsigned=not signed)

    def _pieces(self) -> Iterator[object]:
        yield from (leaf.rule for leaf in self.layer.rules.leaves)
        yield from self.layer.rules.transforms.values()

    def _check_signs(self, *, unsigned: bool) -> None:
        synapses = self.layer.synapses
        if synapses.weight.is_meta or not synapses.weight.numel():
            return
        if unsigned and (self.gain < 0 or synapses.conducting().min() < 0):
            raise ValueError(
                f"the receptor {self.receptor!r} takes no negative input, but {self.name} has "
                "negative weights; give its layer bounds=(0, None), or leave out receptor= and let "
                "each weight's sign choose"
            )
        if not self.has_rule:
            return
        lowest, highest = (torch.as_tensor(side) for side in synapses.limits())
        if unsigned and lowest.min() < 0 and not self.layer.rules.transforms:
            raise ValueError(
                f"the receptor {self.receptor!r} takes no negative input, but {self.name} could "
                "learn negative weights; give its layer bounds=(0, None)"
            )
        for piece in self._pieces():
            sign = getattr(piece, "sign", None)
            if (sign == -1 and lowest.min() >= 0) or (sign == 1 and highest.max() <= 0):
                raise ValueError(f"the bounds of {self.name} need its rule to have sign={-sign}")
