"""A rule whose change passes through transforms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch_hebb.rules.base import Combination, Rule
from torch_hebb.rules.transform import Transform


@dataclass(frozen=True)
class Chain(Combination):
    """A rule, and the transforms that its summed change goes through. :func:`chain` makes one.

    Args:
        rule: Any rule, which may itself be a chain or a sum.
        transforms: The transforms, in their order.
    """

    rule: Rule
    transforms: Sequence[Transform] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "transforms", tuple(self.transforms))
        for each in self.transforms:
            if not isinstance(each, Transform):
                raise TypeError(
                    f"a chain is one rule and then transforms, such as th.rules.SoftBounds(), got "
                    f"{each!r}; to combine two rules, add them"
                )
        super().__post_init__()
        if any(each.modulated for each in self.transforms):
            object.__setattr__(self, "unsupervised", False)

    @property
    def parts(self) -> Sequence[Rule]:
        return (self.rule,)

    def times(self, factor: float) -> "Chain":
        steps: list[Any] = list(self.transforms)
        steps = [replace(t, rate=factor * t.rate) if t.normalizes else t for t in steps]
        return replace(self, rule=self.rule.times(factor), transforms=steps)


def chain(rule: Rule, *transforms: Transform) -> Chain:
    """Return a rule whose change passes through each transform in turn before it is written.

    Example:
        >>> import torch, torch_hebb as th
        >>> rule = chain(th.rules.PlainHebbian(rate=0.5), th.rules.SoftBounds(0, 1))
        >>> layer = th.DilutedLinear(1, 1, hebbian=rule)
        >>> _ = layer.weight.fill_(0.5)
        >>> layer.impose(torch.ones(1), torch.ones(1))
        >>> layer.hebbian_update()
        >>> layer.weight.item()
        0.75
    """
    return Chain(rule, transforms)
