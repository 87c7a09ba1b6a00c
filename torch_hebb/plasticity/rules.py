"""A layer's two rules, taken apart into the rules that have factors and the transforms above them.

In ``chain(a + b, t) + c``, the *leaves* are a, b and c. The changes of a and b add up in one
*branch* and go through t, and that of c is a branch of its own.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from torch_hebb.rules.base import Rule
from torch_hebb.rules.transform import Transform

SLOTS = "hebbian", "anti_hebbian"

SIGNAL = "signal"
"""The key under which an update hands the global signal to a transform that is ``modulated``."""


@dataclass(eq=False)
class Branch:
    """Changes that add up, and the transforms that their sum goes through.

    Attributes:
        transforms: Each transform, by the key of its state.
        children: The branches whose results join the sum.
        index: The number under which an update holds the change of its own leaves, if it has any.
    """

    transforms: dict[str, Transform] = field(default_factory=dict)
    children: list["Branch"] = field(default_factory=list)
    index: int | None = None


class Leaf(NamedTuple):
    """A rule that has factors of its own.

    Attributes:
        rule: The rule.
        slot: Whether it is part of the ``"hebbian"`` or the ``"anti_hebbian"`` rule.
        key: The key of its traces.
        branch: The index of its branch.
        transformed: Whether a transform follows, which may act even on a change of zero.
        measures: Whether it supplies the moments for a transform that normalizes.
        deferred: Whether a transform after it takes the global signal in its place.
    """

    rule: Rule
    slot: str
    key: str
    branch: int
    transformed: bool
    measures: bool
    deferred: bool

    @property
    def unsupervised(self) -> bool:
        """Whether a reward has no say in its change."""
        return self.rule.unsupervised and not self.deferred


class Rules:
    """The rules by which a layer learns.

    Attributes:
        hebbian: The Hebbian rule, or None.
        anti_hebbian: The anti-Hebbian rule, or None.
        moves_feedback: Whether the layer's feedback synapses learn along with its forward ones.
        leaves: The leaves of both.
        gated: Those Hebbian leaves that take a modulator for each neuron.
        reads_activity: Whether there is any other leaf, which may read more than the input.
        root: The branch whose result is written.
        branches: The number of branches that have leaves of their own.
        transforms: All transforms, by the key of their state.
        normalizing: The key of the first that normalizes, or None.
    """

    def __init__(
        self,
        hebbian: Rule | None,
        anti_hebbian: Rule | None = None,
        *,
        moves_feedback: bool = False,
    ) -> None:
        self.hebbian, self.anti_hebbian, self.moves_feedback = hebbian, anti_hebbian, moves_feedback
        self.leaves: list[Leaf] = []
        self.transforms: dict[str, Transform] = {}
        self.root, self.branches, self._names = Branch(), 0, Counter[str]()
        for slot, rule in zip(SLOTS, (hebbian, anti_hebbian), strict=True):
            if rule is not None:
                self._add(rule, slot, self.root, measures=False, deferred=False)
        self.gated = [leaf for leaf in self.leaves if leaf.rule.gated and leaf.slot == "hebbian"]
        self.reads_activity = len(self.gated) < len(self.leaves)
        self.normalizing = next((k for k, each in self.transforms.items() if each.normalizes), None)

    def __bool__(self) -> bool:
        return bool(self.leaves)

    def _add(
        self, rule: Rule, slot: str, branch: Branch, *, measures: bool, deferred: bool
    ) -> None:
        if transforms := rule.transforms:
            named = {f"{slot}.{self._numbered(type(each).__name__)}": each for each in transforms}
            branch.children.append(branch := Branch(named))
            self.transforms |= named
            measures = measures or any(each.normalizes for each in transforms)
            deferred = deferred or any(each.modulated for each in transforms)
        for place, part in enumerate(rule.parts):
            self._add(part, slot, branch, measures=measures and not place, deferred=deferred)
        if not rule.parts:
            if branch.index is None:
                branch.index, self.branches = self.branches, self.branches + 1
            key, transformed = self._numbered(slot), branch is not self.root
            self.leaves.append(Leaf(rule, slot, key, branch.index, transformed, measures, deferred))

    def _numbered(self, name: str) -> str:
        self._names[name] += 1
        return name if self._names[name] == 1 else f"{name}_{self._names[name]}"
