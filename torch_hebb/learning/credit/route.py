"""What a credit scheme finds in its network."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from torch import nn

from torch_hebb._checks import check_count
from torch_hebb._fast_paths import hooked
from torch_hebb.learning.credit import audit
from torch_hebb.learning.credit.blocks import Block, BlockNames, find_blocks, layers_in
from torch_hebb.learning.credit.calls import credited
from torch_hebb.learning.credit.fine_tuning import BATCH_NORMS
from torch_hebb.learning.credit.gains import Gains, gains_of
from torch_hebb.learning.credit.lending import Lending
from torch_hebb.learning.credit.module_slopes import DROPOUTS
from torch_hebb.learning.credit.sequences import Auxiliary, is_sequence, leaves_of
from torch_hebb.learning.credit.slopes import FUNCTIONS, function_for, has_surrogate
from torch_hebb.learning.learners import walk
from torch_hebb.nn.activations import Choice
from torch_hebb.nn.layer import PlasticLayer
from torch_hebb.nn.rnn.layer import DilutedRNN
from torch_hebb.plasticity.rules import Rules


class Route(NamedTuple):
    """The way that credit takes through a network, for as long as the network stays as it is.

    Attributes:
        layers: All plastic layers.
        credited: Those that learn from credit, when they are in training mode.
        returning: Those whose input may need credit.
        learning: How many take a modulator for each neuron. A recurrent layer counts once.
        leaves: The modules that run one after another, with nested sequences written out.
        is_chain: Whether credit can pass all that it must of those without autograd.
        blocks: The parts of the network at whose outputs credit ends.
        auxiliary: The layers that are the scheme's own. They come first among ``layers``.
    """

    layers: list[PlasticLayer]
    credited: set[PlasticLayer]
    returning: list[PlasticLayer]
    learning: int
    leaves: list[nn.Module]
    is_chain: bool
    blocks: list[Block]
    auxiliary: list[PlasticLayer]
    lowest: int  # the place among the leaves of the first that learns
    below: list[nn.Parameter]  # the parameters below it, which a gradient may train
    gains: list[Gains]  # the parameters of norms that may learn
    hooked: list[nn.Module]  # the modules of a chain that have forward hooks
    surrogates: list[nn.Module]  # the modules that credit passes by a function of their own
    batch_norms: list[nn.Module]
    lending: Lending
    signature: list[Any]  # all that the rest depends on

    def rules_of(self, layer: PlasticLayer) -> Rules:
        """Return the rules that a layer learns by."""
        return self.lending.rules_of(layer)

    def count_outputs(self, given: int | None = None) -> int:
        """Return the given number, or else that of the layer that chooses, or of the last."""
        if given is not None:
            return check_count("outputs", given)
        choosing = [layer for layer in self.layers if isinstance(layer.activation, Choice)]
        return (choosing or self.layers)[-1].out_features


def signature_of(network: nn.Module) -> list[Any]:
    """Return a list that differs whenever the route through a network may."""
    found: list[Any] = [len(FUNCTIONS)]
    for module in walk(network):
        found += module, module.training, hooked(module)
        if isinstance(module, PlasticLayer):
            activation: Any = module._modules["activation"]
            found += module.rules, module.any_plastic, activation, hooked(activation)
            found += id(module.tensor("weight")), id(module.feedback), module.frozen
    return found


def find_route(network: nn.Sequential, lending: Lending, named: BlockNames | None = ()) -> Route:
    """Check a network, and return its route. The signature is left to the caller."""
    modules, leaves = list(network.modules()), list(leaves_of(network))
    auxiliary = [k for each in modules if isinstance(each, Auxiliary) for k in layers_in(each)]
    layers = list(dict.fromkeys((*auxiliary, *layers_in(network))))
    for module in modules[1:]:
        is_sequence(module)  # which refuses a scheme
    rnns = [module for module in modules if isinstance(module, DilutedRNN)]
    in_time, looping = {p for rnn in rnns for p in rnn.projections}, {rnn.recurrent for rnn in rnns}
    served = {k for k in layers if credited(k, lending.rules_of(k), recurrent=k in in_time)}
    learners = served | {layer for layer in layers if layer.learns_bias_alone}

    def holds_learner(module: nn.Module, *, now: bool = False) -> bool:
        return any(each in learners and (each.training or not now) for each in module.modules())

    def is_link(module: Any) -> bool:
        """Return whether credit can pass a module without autograd."""
        if not isinstance(module, PlasticLayer | DilutedRNN):
            known = function_for(module) is not None and not holds_learner(module)
            return known or type(module) in (Choice, *DROPOUTS)
        own = type(module).forward.__module__.startswith("torch_hebb.")
        return own and is_link(module.activation) and not gains_of(module)

    learning = [index for index, leaf in enumerate(leaves) if holds_learner(leaf)]
    start = learning[0] if learning else len(leaves)
    lowest = next((k for k in learning if holds_learner(leaves[k], now=True)), len(leaves))
    above = list(dict.fromkeys(module for leaf in leaves[start:] for module in leaf.modules()))
    names = {module: name for name, module in network.named_modules()}
    for leaf in leaves[start:]:
        _check(leaf, names[leaf], last=leaf is leaves[-1])

    passed_by = [each for each in modules[1:] if is_sequence(each)]
    passed_by += [each for each in above if isinstance(each, DROPOUTS)]
    blocks = find_blocks(network, named, served)
    unheard: set[nn.Module] = {*looping, *_starting_blocks(leaves, blocks)}
    if learning and is_link(first := leaves[start]) and leaves.count(first) == 1:
        unheard.update(first.modules())
    returning = [each for each in above if isinstance(each, PlasticLayer) and each not in unheard]
    return Route(
        layers=layers,
        credited=served,
        returning=[layer for layer in returning if layer.takes_feedback],
        learning=sum(bool(lending.rules_of(layer).gated) for layer in served - looping),
        leaves=leaves,
        is_chain=all(map(is_link, leaves[start:])) and not any(map(hooked, passed_by)),
        blocks=blocks,
        auxiliary=auxiliary,
        lowest=lowest,
        below=[each for leaf in leaves[:lowest] for each in leaf.parameters()],
        gains=[gains for module in above if lending.serves_gains for gains in gains_of(module)],
        hooked=[module for module in above if hooked(module)],
        surrogates=[each for each in above if has_surrogate(each) and not holds_learner(each)],
        batch_norms=[each for each in modules if isinstance(each, BATCH_NORMS)],
        lending=lending,
        signature=[],
    )


def _starting_blocks(leaves: Sequence[nn.Module], blocks: Sequence[Block]) -> list[PlasticLayer]:
    """Return the layers of a sequence that read a block's output, and so send no credit back."""
    tops = {block.top for block in blocks}
    synaptic = [leaf for leaf in leaves if layers_in(leaf)]
    return [
        leaf
        for before, leaf in pairwise(synaptic)
        if before in tops and isinstance(leaf, PlasticLayer) and leaves.count(leaf) == 1
    ]


def _check(module: Any, name: str, *, last: bool) -> None:
    """Refuse a module of a sequence that credit cannot pass, as it is set or where it stands."""
    if isinstance(module, audit.UNCONVERTED) and function_for(module) is None:
        raise audit.refusal(module, name)
    if getattr(module, "return_indices", False) and function_for(module) is not None:
        raise ValueError("a pooling module in a sequence cannot have return_indices=True")
    in_layer = isinstance(module, PlasticLayer | DilutedRNN) and isinstance(
        module.activation, Choice
    )
    linear = isinstance(module, PlasticLayer) and len(module.shape) == 2
    if (in_layer and not (last and linear)) or (isinstance(module, Choice) and not last):
        raise ValueError(
            "th.Choice is the guess that the reward judges, so it must end the network, after a "
            "linear layer; use th.KWinners(1) in a hidden layer"
        )
