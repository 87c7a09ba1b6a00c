"""What the loop can be told to do in each step t. ``kernel_types`` says how these are laid out."""

from typing import NamedTuple

from torch_hebb.loop.kernel_types import Bytes, Indices, Longs, Reals


class Events(NamedTuple):
    """The outputs other than zero in each of the last ``depth`` steps, with ``size`` slots each."""

    counts: Longs
    neurons: Indices
    values: Reals
    size: int
    depth: int


class Matrix(NamedTuple):
    """Weights in the order of their sources.

    Dense ones have rows of ``stride`` entries. Sparse ones have a stride of 0: source j then owns
    the entries from ``starts[j]``, which reach ``reached``. For the way back, target i owns the
    entries ``places`` from ``row_pointers[i]``, which come from ``columns``. Without weights, all
    are 1.
    """

    weights: Reals
    sources: int
    targets: int
    stride: int
    starts: Indices = None
    reached: Indices = None
    row_pointers: Indices = None
    columns: Indices = None
    places: Indices = None


class Map(NamedTuple):
    """Run elementwise code on ``size`` blocks, or on those that ``marks`` has, in some steps."""

    function: int
    slots: int
    size: int
    blocks: Longs
    marks: Bytes
    first: int
    stop: int


class Move(NamedTuple):
    """Copy ``size`` values. Each side moves on by its stride in every step of a ``period``."""

    target: Reals
    source: Reals
    size: int
    target_stride: int
    source_stride: int
    period: int = 0


class Replay(NamedTuple):
    """Add row t of a matrix in compressed rows."""

    target: Reals
    row_pointers: Longs
    columns: Longs
    values: Reals


class Find(NamedTuple):
    """Note the values other than zero as the events of this step."""

    values: Reals
    events: Events


class Deliver(NamedTuple):
    """Fill a buffer with the events of ``age`` steps ago."""

    target: Reals
    events: Events
    age: int


class Conduct(NamedTuple):
    """Add gain · w · x for those events. ``negative``, if given, takes terms below 0."""

    target: Reals
    negative: Reals
    events: Events
    age: int
    matrix: Matrix
    gain: float


class Product(NamedTuple):
    """Do something to each plastic synapse whose two factors are not zero.

    Attributes:
        action: ``ADD`` their product to ``target``, add it times the weight (``SCALE``), or
            ``CONFINE`` the weight between its source's ``lowest`` and ``highest``.
        marks: If given, the blocks of those synapses are marked.
        plastic: None if all synapses are.
        notes: Whether ``post`` last had the fewer events, and whether a limit was crossed.
        scratch: Room for the events of either side.
    """

    action: int
    target: Reals
    post: Reals
    pre: Reals
    matrix: Matrix
    plastic: Bytes
    lowest: Reals
    highest: Reals
    marks: Bytes
    notes: Longs
    scratch: Events


class Log(NamedTuple):
    """Append this step's events as t · size + neuron, and stop the loop before ``room`` ends."""

    events: Events
    keys: Longs
    values: Reals
    filled: Longs
    room: int


class Sample(NamedTuple):
    """At the end of every so many steps, copy the entries at ``places`` to the next row."""

    rows: Reals
    source: Reals
    places: Longs
    size: int
    every: int


ADD, SCALE, CONFINE = range(3)
BY_POST, CROSSED = range(2)
KINDS = Map, Move, Replay, Find, Deliver, Conduct, Product, Log, Sample
