"""The names that the columns of a connectome usually have."""

import re
import unicodedata
from collections.abc import Sequence

from torch_hebb.data.tables.source.cells import listed

Choice = str | int | None
"""A column by its name or its number from 1, or None to find it."""

_ID = "(pt)?rootid|bodyid|body|skid|skeletonid|(neuron|cell|node|seg|segment)?id"
_NAME = "neuron|cell|node|(neuron|cell)?name|index"


def _sides(*words: str) -> list[str]:
    kinds = (_ID, "", _NAME)
    return [f"({word})({kind})|({kind})({word})" for word in words for kind in kinds]


USUAL = {
    "pre": _sides("pre(syn|synaptic)?", "source|src|from|origin|sender|sending|upstream"),
    "post": _sides(
        "post(syn|synaptic)?", "target|tgt|dst|to|destination|receiv(er|ing)|downstream"
    ),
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
    return re.sub(r"[\W_]", "", loose(name))


def loose(label: str) -> str:
    """Return a label without the differences that may be slips: case, width and a final stop."""
    return unicodedata.normalize("NFKC", label).casefold().strip(" .,;:")


def usual_columns(purpose: str, names: Sequence[str]) -> list[list[int]]:
    """Return the columns that are named for a purpose, in groups of equally likely ones."""
    words = [plain(name) for name in names]
    groups = ([c for c, w in enumerate(words) if re.fullmatch(p, w)] for p in USUAL[purpose])
    return [group for group in groups if group]


def find_name(name: str, names: Sequence[str]) -> int | None:
    """Return the position of a name, or else of the only one that is spelt nearly the same."""
    if name in names:
        return names.index(name)
    near = [c for c, other in enumerate(names) if plain(other) == plain(name) != ""]
    return near[0] if len(near) == 1 else None


def find_column(purpose: str, choice: Choice, names: Sequence[str]) -> int | None:
    """Return the column that the user chose, or else the one with the usual name, if any."""
    if choice is None:
        best = next(iter(usual_columns(purpose, names)), [])
        if len(best) > 1:
            rivals = listed([names[c] for c in best])
            raise ValueError(f"any of {rivals} could be meant; set {purpose} to one of them")
        return best[0] if best else None
    if isinstance(choice, str) and (position := find_name(choice, names)) is not None:
        return position
    if str(choice).isdecimal() and 0 < int(choice) <= len(names):
        return int(choice) - 1
    raise ValueError(
        f"{purpose} must be the name of a column or its number from 1, got {choice!r}; the columns "
        f"are {listed(names)}"
    )
