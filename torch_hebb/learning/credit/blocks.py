"""Blocks: the parts of a network at whose outputs credit ends, and where a scheme gives it anew."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import takewhile
from typing import Any, NamedTuple

from torch import nn

from torch_hebb._checks import check_count
from torch_hebb.learning.credit.module_slopes import DROPOUTS
from torch_hebb.learning.credit.sequences import is_sequence, leaves_of
from torch_hebb.nn.activations import Choice
from torch_hebb.nn.embedding import DilutedEmbedding
from torch_hebb.nn.layer import PlasticLayer

BlockNames = Sequence[str] | Mapping[str, int]
"""The names of some modules, or those with the number of neurons or channels that each puts out."""

GRID = 4
"""The maps of a convolution are averaged down to this many rows and columns."""


class Block(NamedTuple):
    """A module with synapses and, in a ``Sequential``, the modules without any that follow it.

    Attributes:
        name: The name of that module.
        top: The last of its parts that has synapses.
        end: The module whose output is the block's.
        width: The number of neurons or channels in that output.
    """

    name: str
    top: nn.Module
    end: nn.Module
    width: int

    @property
    def layer(self) -> PlasticLayer:
        """The last of its layers."""
        return layers_in(self.top)[-1]

    @property
    def has_maps(self) -> bool:
        """Whether that layer is a convolution."""
        return len(self.layer.shape) > 2

    @property
    def features(self) -> int:
        """The number of values to which the output for one sample is averaged."""
        return self.width * GRID**2 if self.has_maps else self.width


def layers_in(module: nn.Module) -> list[PlasticLayer]:
    """Return the plastic layers of a module, in the order in which it holds them."""
    return [each for each in module.modules() if isinstance(each, PlasticLayer)]


def find_blocks(
    network: nn.Sequential, names: BlockNames | None, credited: Collection[PlasticLayer]
) -> list[Block]:
    """Return the named blocks of a scheme's network, or else one for each module that learns.

    The module that holds the output is no block, since its credit is that of the output.
    """
    if names is not None and not names:
        return []
    synaptic = [leaf for leaf in leaves_of(network) if layers_in(leaf)]
    if names is None:
        paths = {module: path for path, module in network.named_modules()}
        learning = [k for k in synaptic if any(layer in credited for layer in layers_in(k))]
        names = [paths[leaf] for leaf in learning]
    found = {
        (
            block := _block(network, path, names[name] if isinstance(names, Mapping) else None)
        ).top: block
        for name in ([names] if isinstance(names, str) else names)
        for path in _paths(network, name)
    }
    blocks = [
        block
        for top, block in found.items()
        if top is not synaptic[-1] and not any(isinstance(k, Choice) for k in top.modules())
    ]
    if not blocks and len([k for k in layers_in(synaptic[-1]) if k in credited]) > 1:
        raise ValueError(
            f"{type(network).__name__} cannot tell the blocks of a {type(synaptic[-1]).__name__} "
            f"with its own forward; name those below the output layer, as in "
            f"blocks={_parts(synaptic[-1])[:-1]}"
        )
    return blocks


def _parts(module: nn.Module) -> list[str]:
    return [name for name, child in module.named_children() if layers_in(child)]


def _paths(network: nn.Sequential, name: str) -> Iterator[str]:
    """Yield the path of a module, or of each in a list. Its name may lack leading numbers."""
    if not isinstance(name, str):
        raise TypeError(f"blocks must hold the names of modules, got a {type(name).__name__}")
    modules = dict(network.named_modules())
    short = re.compile(rf"(\d+\.)+{re.escape(name)}")
    paths = [name] if name in modules else [path for path in modules if short.fullmatch(path)]
    if len(paths) != 1:
        known = paths or [path for path, module in modules.items() if path and layers_in(module)]
        raise ValueError(f"the block {name!r} must be the name of one module, among {known}")
    if isinstance(module := modules[paths[0]], nn.ModuleList | nn.ModuleDict):
        yield from (f"{paths[0]}.{part}" for part in _parts(module))
    else:
        yield paths[0]


def _block(network: nn.Sequential, path: str, width: int | None) -> Block:
    module = network.get_submodule(path)
    if not (synaptic := [leaf for leaf in leaves_of([module]) if layers_in(leaf)]):
        raise ValueError(
            f"the block {path!r} is a {type(module).__name__}, which has no plastic layer; name "
            "the module that has, and what follows it in a Sequential is part of its block"
        )
    leaves, top = list(leaves_of(_sequence_around(network, path))), synaptic[-1]
    following = leaves[leaves.index(top) + 1 :]
    own = [top, *takewhile(lambda k: not (layers_in(k) or isinstance(k, Choice)), following)]
    while isinstance(own[-1], (nn.Flatten, *DROPOUTS)):  # so that maps keep their shape
        own.pop()
    if width is None:
        last = layers_in(top)[-1]
        width = last.embedding_dim if isinstance(last, DilutedEmbedding) else last.out_features
    return Block(path, top, own[-1], check_count(f"the width of block {path!r}", width))


def _sequence_around(network: nn.Sequential, path: str) -> Any:
    """Return the outermost sequence that runs a module, or a list of that module alone."""
    while parent := path.rpartition(".")[0]:
        if not is_sequence(network.get_submodule(parent)):
            return [network.get_submodule(path)]
        path = parent
    return network
