"""The names that the columns of a connectome usually have."""

import re
from collections.abc import Callable, Iterable, Sequence

from torch_hebb.data.messages import listed
from torch_hebb.data.tables.source import find_column

Choice = str | int | None
"""A column by its name or its number from 1, or None to find it."""

_ID = "(pt)?rootid|bodyid|body|skid|skeletonid|(neuron|cell|node|seg|segment)?id"
_NAME = "neuron|cell|node|(neuron|cell)?name|index"


def _sides(*words: str) -> list[str]:
    kinds = (_ID, "", _NAME)
    return [f"({word})({kind})|({kind})({word})" for word in words for kind in kinds]


USUAL = {
    "pre": _sides("pre(syn|synaptic)?", "source|src|from|origin|sender|sending|upstream"),
    "post": _sides("post(syn(aptic)?)?", "target|tgt|dst|to|destination|receiv(er|ing)|downstream"),
    "weight": [
        "weights?",
        "(n|num|numberof)?(syn|synapse|connection|contact)s?(count)?",
        "w|n|count|strength|connectivity|nbr",
    ],
    "transmitter": ["consensusnt", "(top|predicted)?(nt|(neuro)?transmitter)(type)?"],
    "id": [_ID, _NAME],
}
"""For each purpose, patterns of names without case or punctuation. The likeliest come first."""


def plain(name: str) -> str:
    """Return a name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", name.casefold())


def usual_columns(purpose: str, names: Iterable[str]) -> list[list[str]]:
    """Return the columns that are named for a purpose, in groups of equally likely ones."""
    words = {name: plain(name) for name in names}
    groups = ([n for n in words if re.fullmatch(usual, words[n])] for usual in USUAL[purpose])
    return [group for group in groups if group]


def expecting(purposes: list[str], choices: Iterable[Choice]) -> Callable[[str], bool]:
    """Return the test for the name of a column that is chosen, or usual for one of the purposes."""
    chosen = {plain(each) for each in choices if isinstance(each, str) and not each.isdecimal()}
    return lambda name: plain(name) in chosen or any(usual_columns(p, [name]) for p in purposes)


def choose_column(purpose: str, choice: Choice, names: Sequence[str]) -> str | None:
    """Return the column that the user chose, or else the one with the usual name, if any."""
    if choice is not None:
        return find_column(purpose, choice, names)
    best = next(iter(usual_columns(purpose, names)), [])
    if len(best) > 1:
        raise ValueError(f"any of {listed(best)} could be meant; set {purpose} to one of them")
    return best[0] if best else None
