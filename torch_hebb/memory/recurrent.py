"""The recurrent layer, an attractor memory."""

from typing import Any

import torch
from torch import Tensor, nn

from torch_hebb._checks import check_count, check_finite, check_number
from torch_hebb.functional.dynamics import Recall, settle
from torch_hebb.functional.patterns import Patterns, as_tensor
from torch_hebb.memory import storage, taught
from torch_hebb.memory.patterns import (
    TWO_STATE,
    check_coding,
    check_storable,
    check_two_valued,
    is_two_valued,
)
from torch_hebb.memory.recall import STEPS, Dynamics, clamp_like, recall_activation, sweep_order
from torch_hebb.nn.arguments import Bounds, Device, Excitatory, Reduction, check_tensor
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.linear import PUNISHMENT_RULE
from torch_hebb.nn.undo import all_or_nothing
from torch_hebb.rules.base import Rule
from torch_hebb.rules.energy_saving import EnergySaving
from torch_hebb.synapses.base import full_precision
from torch_hebb.synapses.wiring import Wiring

STORAGE_RULE = EnergySaving()


class DilutedRecurrent(PlasticLayer):
    """An attractor memory, or Hopfield network: a layer of neurons that feed each other.

    A call is one parallel step, x ← activation(W x − θ). The weights start at zero. Storage, recall
    and the measures ignore ``torch.autocast``.

    It takes the keywords of :class:`DilutedLinear`, and these:

    Args:
        num_neurons: The number of neurons, N.
        self_connections: Whether random wiring may connect a neuron to itself. A ``mask`` is
            taken as it is.
        offset: The constant b in the potential h_i = Σ_j w_ij (x_j − b) of Stariolo and Tsallis,
            eq. 3. Their U is the ``threshold``.

    Example:
        >>> import torch_hebb as th
        >>> memory = DilutedRecurrent(100, dilution=0.3, activation=th.Sign(), seed=0)
        >>> rng = torch.Generator().manual_seed(0)
        >>> patterns = th.functional.random_patterns(10, 100, coding=memory.coding, generator=rng)
        >>> memory.store(patterns, cycles=10)
        >>> cues = th.functional.flip_bits(patterns, 0.1, generator=rng)
        >>> torch.equal(memory.recall(cues), patterns)
        True
    """

    STRUCTURE = PlasticLayer.STRUCTURE | {"num_neurons", "self_connections"}

    def __init__(
        self,
        num_neurons: int,
        *,
        self_connections: bool = False,
        offset: float = 0.0,
        dilution: float = 0.0,
        mask: Tensor | None = None,
        plastic: bool | Tensor | None = None,
        cost: Tensor | None = None,
        threshold: float | Tensor = 0.0,
        activation: nn.Module | None = None,
        hebbian: Rule | None = STORAGE_RULE,
        anti_hebbian: Rule | None = PUNISHMENT_RULE,
        active_inputs: float | Tensor | None = None,
        noise: float = 0.0,
        excitatory: Excitatory = None,
        bounds: Bounds = None,
        reduction: Reduction = "sum",
        time_dim: int | None = None,
        sparse: bool = False,
        seed: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        shape = (check_count("num_neurons", num_neurons),) * 2
        super().__init__(
            Wiring(
                shape=shape,
                dilution=dilution,
                mask=mask,
                plastic=plastic,
                cost=cost,
                sparse=sparse,
                diagonal=self_connections,
            ),
            threshold=threshold,
            activation=activation,
            hebbian=hebbian,
            anti_hebbian=anti_hebbian,
            active_inputs=active_inputs,
            noise=noise,
            excitatory=excitatory,
            bounds=bounds,
            reduction=reduction,
            time_dim=time_dim,
            seed=seed,
            device=device,
            dtype=dtype,
        )
        self.offset = check_number("offset", offset)

    def initial_weight(self, generator: torch.Generator) -> Tensor:
        return self.weight.new_zeros(())

    def shifted(self, states: Tensor) -> Tensor:
        """Return the states minus the offset, x − b, which is what the synapses receive."""
        return states - self.offset if self.offset else states

    def potential(self, x: Tensor) -> Tensor:
        return super().potential(self.shifted(x))

    def as_states(
        self, patterns: Patterns, name: str = "patterns", *, graded: bool = True
    ) -> Tensor:
        """Return ``patterns`` in the weights' dtype, or refuse a wrong shape or coding.

        Bools stand for firing and silent in either coding. ``graded`` admits values in between.
        """
        check_tensor(patterns := as_tensor(patterns, name))
        self.layout_of(patterns)
        states = patterns.detach().to(self.weight)
        if patterns.dtype == torch.bool:
            return self.coding.encode(states)
        if not is_two_valued(states, self.coding):
            check_finite("the input", states)
            check_coding(name, states, self.activation, graded=graded)
        return states

    @torch.no_grad()
    def store(
        self,
        patterns: Patterns,
        cycles: int = 1,
        *,
        targets: Patterns | None = None,
        scale: float = 1.0,
    ) -> None:
        """Store patterns with the layer's Hebbian rule, one after another, ``cycles`` times over.

        It stops early once a whole cycle changes nothing beyond rounding. A call that is refused,
        diverges or is interrupted leaves the layer as it was.

        Args:
            patterns: Of shape ``(..., neurons)``, in the layer's coding or of bools. Graded
                patterns are refused by the rules that would store only their signs.
            cycles: The maximum number of passes over the patterns.
            targets: The state that each pattern is to lead to. By default it is the pattern itself.
            scale: A factor on the rule's learning rate.
        """
        self.check_training()
        cycles, scale = check_count("cycles", cycles, least=0), check_number("scale", scale, 0)
        pre, post = self._as_pairs(patterns, targets, graded=False)
        # Under two-state neurons, any other values have been refused by now.
        if not (binary := isinstance(self.activation, TWO_STATE) or self._are_binary(pre, post)):
            check_storable(pre, post, self.hebbian, self.coding)
        storage.store(self, pre, post, cycles, scale)
        if cycles and binary:
            taught.of(self).add(pre, post)

    def impose(self, pre: Patterns, post: Patterns) -> None:
        """Remember a batch in which a teacher set the states. They count as stored patterns."""
        pre, post = (self._encoded(as_tensor(each)) for each in (pre, post))
        super().impose(pre, post)
        if self._are_binary(pre, post):
            taught.of(self).add(self.presynaptic(pre), self.presynaptic(post))

    def _encoded(self, states: Tensor) -> Tensor:
        return self.as_states(states) if states.dtype == torch.bool else states

    def stored_patterns(self) -> tuple[Tensor, Tensor]:
        """Return the distinct two-state patterns that were stored or imposed, and their targets.

        Both are bools of shape ``(count, neurons)``. They are for measurements such as a monitor's:
        recall does not use them, and a memory that is copied, loaded or reset starts with none. Of
        more than 8,192 patterns, or 2²⁵ neurons in all, a uniform sample is kept.
        """
        patterns, targets = taught.of(self).unpacked()
        return patterns.to(self.weight.device), targets.to(self.weight.device)

    def _are_binary(self, *states: Tensor) -> bool:
        return all(is_two_valued(each, self.coding) for each in states)

    def reset_parameters(self) -> None:
        """Empty the memory."""
        super().reset_parameters()
        taught.clear(self)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        taught.clear(self)

    def _as_pairs(
        self, patterns: Patterns, targets: Patterns | None, *, graded: bool
    ) -> tuple[Tensor, Tensor]:
        patterns = self.as_states(patterns, graded=graded)
        pre = self.presynaptic(patterns)
        if targets is None:
            return pre, pre
        post = self.as_states(targets, "targets", graded=graded)
        if post.shape != patterns.shape:
            raise ValueError(
                f"targets must have the patterns' shape {tuple(patterns.shape)}, "
                f"got {tuple(post.shape)}"
            )
        return pre, self.presynaptic(post)

    def store_sequence(self, patterns: Patterns, cycles: int = 1) -> None:
        """Learn a cyclic sequence, ξ^μ → ξ^(μ+1), which parallel recall then steps through.

        ``patterns`` is ``(..., length, neurons)``; leading dimensions hold separate sequences.
        """
        patterns = self.as_states(patterns, graded=False)
        if patterns.ndim < 2:
            raise ValueError(
                f"a sequence must have shape (length, neurons), got {tuple(patterns.shape)}"
            )
        self.store(patterns, cycles, targets=patterns.roll(-1, dims=-2))

    @torch.no_grad()
    def solve(self, patterns: Patterns, *, margin: float = 1.0, strict: bool = True) -> None:
        """Store patterns with the pseudo-inverse rule, which puts every stability on the margin.

        That is where the unrectified energy-saving (delta) rules end. It is
        :func:`theory.pseudo_inverse` for the layer's synapses, costs, thresholds and present
        weights. Patterns that no weights can hold are refused, or without ``strict`` get a
        least-squares fit.
        """
        self.check_training()
        limits = self.excitatory, self.bounds, self.lower_bound, self.upper_bound
        if any(limit is not None for limit in limits):
            raise ValueError(
                "the pseudo-inverse cannot respect bounds or signs; use store, or a layer without "
                "bounds= and excitatory="
            )
        states = self.presynaptic(self.as_states(patterns, graded=False))
        check_two_valued("patterns", states, self.coding, "solve stores only which neurons fire")
        shortfall = check_number("margin", margin, 0) - self.stability(states)
        storage.solve(
            self, self.shifted(states), shortfall * torch.where(states > 0, 1, -1), strict=strict
        )
        taught.of(self).add(states, states)

    def recall(self, cues: Patterns, **options: Any) -> Tensor:
        """Return the final states, shaped like ``cues``. It takes the options of :meth:`settle`."""
        return self.settle(cues, **options).states

    @torch.no_grad()
    def settle(
        self,
        cues: Patterns,
        *,
        steps: int = STEPS,
        sequential: bool | Tensor = False,
        clamp: Tensor | None = None,
        activation: nn.Module | None = None,
        temperature: float = 0.0,
        generator: torch.Generator | None = None,
        tolerance: float = 1e-5,
        trajectory: bool = False,
    ) -> Recall:
        """Run the dynamics from each cue, and report how it ended. The layer does not change.

        Args:
            cues: Of shape ``(..., neurons)``. Values may lie between silent and firing.
            steps: The maximum number of steps. A step updates every neuron once.
            sequential: Whether to update the neurons one at a time (asynchronously), in the order
                of their indices. A tensor gives another order.
            clamp: Bools that broadcast to ``cues``: True holds a neuron at the cue's value.
            activation: An activation to use in place of the layer's own. ``th.Tanh(gain)`` gives
                analog dynamics.
            temperature: The temperature T of Glauber dynamics. A two-state neuron fires with
                probability σ((h − θ) / T) in 0/1 coding and σ(2(h − θ) / T) in ±1 coding. Above 0,
                every cue takes all ``steps``.
            generator: The source of the thermal noise. By default it is torch's global generator.
            tolerance: Analog states this close count as the same.
            trajectory: Whether to record the states at every step.
        """
        states = self._as_cues(cues, clamp)
        step = Dynamics(
            memory=self,
            offset=self.offset,
            activation=recall_activation(activation, self),
            order=sweep_order(sequential, self.in_features),
            clamp=None if clamp is None else self.presynaptic(clamp_like(clamp, states)),
            temperature=check_number("temperature", temperature, 0),
            generator=generator,
        )
        with full_precision(states.device):
            return settle(
                step,
                states,
                steps=check_count("steps", steps, least=0),
                tolerance=None if temperature else check_number("tolerance", tolerance, 0),
                trajectory=trajectory,
            )

    def _as_cues(self, cues: Patterns, clamp: Tensor | None) -> Tensor:
        if (cues := as_tensor(cues, "cues")).dtype == torch.bool or clamp is None:
            return self.as_states(cues, "cues")
        self.layout_of(states := cues.to(self.weight))
        # Zeros that are not clamped mean "unknown", and are no sign of the wrong coding.
        self.as_states(states.where(clamp_like(clamp, states) | (states != 0), 1), "cues")
        return states

    @torch.no_grad()
    def recall_and_learn(self, cues: Patterns, *, steps: int = 10) -> Tensor:
        """Recall while the synapses keep learning, which the paper calls double dynamics.

        At each step the state moves on under the present weights, and the Hebbian rule learns the
        state that it leaves: Heerema and van Leeuwen, *A recurrent neural network with ever
        changing synapses*, eqs. 6 and 51. The cues are presented one after another.

        Returns:
            The trajectories from the cues on, ``(steps + 1, ..., neurons)``.
        """
        self.check_training()
        cues = self.as_states(cues, "cues")
        path = cues.new_empty(check_count("steps", steps, least=0) + 1, *cues.shape)
        path[0] = cues
        with all_or_nothing(self), full_precision(cues.device):
            for states in path.view(steps + 1, -1, self.in_features).unbind(1):
                for time in range(steps):
                    super().impose(states[time], states[time])
                    states[time + 1] = self.activate(self.recorded().drive)
                    self.hebbian_update()
        return path

    def stability(self, patterns: Patterns, *, targets: Patterns | None = None) -> Tensor:
        """Return the stabilities γ_i = (h_i − θ_i)(2ξ_i − 1), shaped like ``patterns``.

        A pattern whose stabilities are all positive is a fixed point, or leads to its target.
        """
        patterns = as_tensor(patterns)
        pre, post = self._as_pairs(patterns, targets, graded=True)
        with full_precision(pre.device):
            drive = self.drive(pre)
        if not (self.coding.value and targets is None and patterns.dtype == torch.bool):  # or is ±1
            post = torch.gt(post, self.firing_level, out=torch.empty_like(post)).mul_(2).sub_(1)
        return drive.mul_(post).view(patterns.shape)

    def energy(self, states: Patterns) -> Tensor:
        """Return the energy H = −½ Σ w_ij (x_i − b)(x_j − b) + Σ θ_i x_i of each state.

        With symmetric weights and no self-connections, sequential recall never raises it.
        """
        states = self.as_states(states, "states")
        with full_precision(states.device):
            pairs = self.shifted(states) * self.potential(states)
        return (self.threshold * states - pairs / 2).sum(-1)

    def synaptic_energy(self, before: Tensor, *, per_synapse: bool = False) -> Tensor:
        """Return Σ c_ij Δw_ij², the cost of having come from the weights ``before`` in one step.

        Heerema and van Leeuwen, *Derivation of Hebb's rule*, eq. 2.32; ``per_synapse`` divides by
        the number of plastic synapses, eq. 2.71.
        """
        if before.shape != self.weight.shape:
            raise ValueError(
                f"before must be an earlier copy of weight, of shape {tuple(self.weight.shape)}, "
                f"got {tuple(before.shape)}"
            )
        movable = self.synapses.movable()
        energy = self.synapses.energy((self.weight - before) * movable)
        return energy / movable.count_nonzero().clamp(min=1) if per_synapse else energy

    def options(self) -> set[str]:
        return super().options() | ({"offset"} if self.offset else set())

    def extra_repr(self) -> str:
        offset = f", offset={self.offset}" if self.offset else ""
        return f"{self.in_features}{offset}{super().extra_repr()}"
