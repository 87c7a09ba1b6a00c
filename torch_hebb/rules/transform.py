"""The base class of transforms, with the types of a transform's input and output."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Protocol

from torch import Tensor

State = Mapping[str, Tensor]
"""What a rule or a transform keeps from one update to the next."""


class Change(NamedTuple):
    """What an update asks of a layer, summed over its samples, processes and traces.

        Δw_ij = values_ij − decay_i · w_ij,    Δθ_i = −bias_i − threshold_decay_i · θ_i

    Attributes:
        values: One number for each synapse, shaped like ``weight``.
        decay: The share of its weights that each neuron loses, or None.
        bias: The change of −θ for each neuron, or None if the thresholds stay fixed.
        threshold_decay: The share of its threshold that each neuron loses, or None.
        mean_input: The mean of each input, if ``bias`` cancels what ``values`` add to the mean
            potential. The threshold then also makes up for whatever costs and bounds alter.
    """

    values: Tensor
    decay: Tensor | None = None
    bias: Tensor | None = None
    threshold_decay: Tensor | None = None
    mean_input: Tensor | None = None


class Moments(NamedTuple):
    """Sums over the samples of an update. δ is the global signal, and s the scale of the rates.

    Attributes:
        power: Σ (s δ)².
        dose: s Σ δ².
        rows: The number of samples, with each position of a convolution as one.
        energy: The sum of each sample's mean square input.
        inputs: The sum of each input.
    """

    power: Tensor
    dose: Tensor
    rows: Tensor
    energy: Tensor
    inputs: Tensor


class Neurons(Protocol):
    """The neurons of a layer, as a transform may see them whatever their wiring and storage."""

    @property
    def weight(self) -> Tensor:
        """A copy of the weights."""

    @property
    def moments(self) -> Moments:
        """The statistics of the update. Only a transform that ``normalizes`` may ask for them."""

    def sum(self, values: Tensor) -> Tensor:
        """Return the sum of per-synapse values over each neuron's plastic synapses."""

    def count(self) -> Tensor:
        """Return the number of plastic synapses of each neuron."""

    def spread(self, per_neuron: Tensor) -> Tensor:
        """Give each synapse the value of the neuron that it reaches."""

    def spread_inputs(self, per_input: Tensor) -> Tensor:
        """Give each synapse the value of the neuron or the channel that it comes from."""


class Transform:
    """What a synapse makes of its summed change, given its own weight and state.

    Derive a frozen dataclass, implement :meth:`update`, and put it after a rule with
    :func:`chain`. The layer keeps the state, which follows its synapse through saving, rewiring and
    both forms of storage. Masks, costs, noise and bounds apply after the last transform. A feedback
    synapse goes through the same transforms, with its own weight and state.

    Attributes:
        reads_weight: Whether the result depends on the weight. If not, one result serves a forward
            synapse and its feedback synapse.
        normalizes: Whether the length of a neuron's step is the transform's ``rate``, whatever the
            size of the change. It then gets :class:`Moments`, and a credit scheme fits that length
            to the depth of the network and to the unit of a target.
        modulated: Whether it takes the global signal in the place of the rules before it. Its state
            then also shows that ``"signal"``, and the ``"seconds"`` that the update covers.

    Example:
        >>> import torch, torch_hebb as th
        >>> from dataclasses import dataclass
        >>> @dataclass(frozen=True)
        ... class Momentum(Transform):
        ...     def init(self, weight):
        ...         return {"velocity": torch.zeros_like(weight)}
        ...
        ...     def update(self, change, weight, state):
        ...         velocity = 0.5 * state["velocity"] + change
        ...         return velocity, {"velocity": velocity}
        >>> rule = th.rules.chain(th.rules.PlainHebbian(), Momentum())
        >>> layer = th.DilutedLinear(1, 1, hebbian=rule)
        >>> _ = layer.weight.zero_()
        >>> for _ in range(2):
        ...     layer.impose(torch.ones(1), torch.ones(1))
        ...     layer.hebbian_update()
        >>> layer.weight.item()
        2.5
    """

    reads_weight: ClassVar[bool] = True
    normalizes: ClassVar[bool] = False
    modulated: ClassVar[bool] = False

    def init(self, weight: Tensor) -> State:
        """Return the first state: scalars, and tensors that are shaped like ``weight``.

        It is called at the first update, and again for the synapses that grow later.
        """
        return {}

    def update(self, change: Tensor, weight: Tensor, state: State) -> tuple[Tensor, State]:
        """Return the change to pass on, and the next state. Write it element by element.

        Args:
            change: What the rule asks of each synapse, with its rate and its modulator.
            weight: The weights, in the same shape.
            state: What :meth:`init` or the last update returned. Do not change it in place.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement update or update_neurons")

    def update_neurons(
        self, change: Change, neurons: Neurons, state: State
    ) -> tuple[Change, State]:
        """Do the same for whole neurons. Override this to use sums over a neuron's synapses.

        It may add state for each neuron or input, of which :meth:`init` need not know.
        """
        values, weight = change.values, neurons.weight
        if change.decay is not None:
            values = values - neurons.spread(change.decay) * weight
        result = self.update(values, weight, state)
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)):
            raise TypeError(
                f"{type(self).__name__}.update must return the change and the state, as in "
                f"`return change, state`, got {type(result).__name__}"
            )
        if unknown := result[1].keys() - state.keys():
            raise TypeError(
                f"{type(self).__name__}.update returned the state {sorted(unknown)}, which its "
                "init must start, as a synapse that grows later begins from there"
            )
        return change._replace(values=result[0], decay=None), result[1]

    def foresee(self, post: Tensor, pre: Tensor, state: State) -> tuple[Tensor, Tensor]:
        """Return a change's two factors as they would count for a synapse that does not exist yet.

        :func:`rewire` grows synapses where their product is largest.
        """
        return post, pre
