"""Random input-output pairs to learn by trial and error."""

import math

import torch
from torch import Tensor

from torch_hebb._checks import check_count
from torch_hebb.functional.patterns import random_patterns


def random_pairs(
    count: int,
    in_features: int,
    out_features: int,
    *,
    active_inputs: int,
    active_outputs: int,
    generator: torch.Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Return distinct random 0/1 inputs, and a random target for each.

    Args:
        count: The number of pairs.
        in_features: The number of input neurons.
        out_features: The number of output neurons.
        active_inputs: The number of neurons that fire in each input.
        active_outputs: The number of neurons that fire in each target. Targets may repeat.
        generator: The random number generator. By default it is torch's global one.

    Example:
        >>> inputs, targets = random_pairs(3, 10, 5, active_inputs=2, active_outputs=1)
        >>> inputs.sum(1), targets.shape
        (tensor([2., 2., 2.]), torch.Size([3, 5]))
    """
    check_count("count", count)
    sides = {"inputs": (in_features, active_inputs), "outputs": (out_features, active_outputs)}
    for side, (width, active) in sides.items():
        if check_count(f"active_{side}", active) > check_count(f"the number of {side}", width):
            raise ValueError(f"active_{side} must be at most {width}, got {active}")
    if count > (possible := math.comb(in_features, active_inputs)):
        raise ValueError(
            f"there are only {possible} distinct inputs with {active_inputs} of {in_features} "
            f"neurons active, but count is {count}; ask for fewer pairs, or use more inputs"
        )

    def draw(width: int, active: int) -> Tensor:
        activity = active / width
        return random_patterns(count, width, activity=activity, exact=True, generator=generator)

    distinct: dict[tuple[float, ...], None] = {}
    while len(distinct) < count:
        distinct |= dict.fromkeys(map(tuple, draw(in_features, active_inputs).tolist()))
    targets = draw(out_features, active_outputs)
    return targets.new_tensor(list(distinct)[:count]), targets
