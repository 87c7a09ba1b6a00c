"""The unit of a read-out: that of a regression target, or the scale at which a choice explores."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torch_hebb.rules.transform import Change

TARGET = "target"
"""The key under which a read-out keeps the running moments of its target."""

WINDOW = 200
"""About how many updates those cover."""

FAR_OFF = 4.0
"""A first output is in another unit than its target if their sizes differ by this factor."""

FEW_SAMPLES = 16
"""With this many samples that factor is doubled, since a few may be small by chance."""

FARTHEST = 10.0
"""An error, or a target's distance from its mean, counts as at most this many of the last unit.

So one wild sample does little harm, and a lasting change of the unit is followed in a few updates.
"""

EXCESS = f"{TARGET}.excess"
"""The key of the share of its weights that a choice's layer is to lose in its first update."""

LARGE = 2.0
"""A choice starts saturated if both its layer's input and its own exceed this size."""


def excess_spread(x: Tensor, drive: Tensor) -> Tensor | None:
    """Return the spread of a choice's first input if a large ``x`` has saturated it, or None.

    Drawn weights suit inputs of order one. On larger ones, such as spike counts, they would make
    the choice sure of wrong answers, and it would hardly try the others.
    """
    spread = drive.float().var(-1, correction=0).mean().sqrt()
    return spread if spread.minimum(x.float().square().mean().sqrt()) > LARGE else None


def shrunk(change: Change, excess: Tensor, wired: Tensor) -> Change:
    """Return a step that also takes a share off all weights and thresholds, unless it is zero."""
    share = excess * wired * change.values.any()
    decay = share if change.decay is None else change.decay.maximum(share)
    return change._replace(decay=decay, threshold_decay=decay)


def follow_target(
    output: Tensor, target: Tensor, counts: Tensor, kept: Mapping[str, Tensor], *, first: bool
) -> tuple[Tensor, dict[str, Tensor]]:
    """Return a read-out's error in the unit of its target, and the state that goes with it.

    The unit is the running standard deviation of the target, or the size of the error if that is
    larger. If the read-out has never learnt and its output is in another unit altogether, its first
    update resets it to predict the target's mean.

    Args:
        output: The output, ``(samples, neurons)``.
        target: The wanted output.
        counts: A column that is 1 for the samples that count, and otherwise 0.
        kept: The state that the last update left.
        first: Whether the read-out has never learnt.
    """
    samples = counts.sum()
    weights, any_sample = counts / samples.clamp(min=1), samples > 0

    def mean_square(values: Tensor) -> Tensor:
        return (weights * values.square()).sum(0).mean()

    error = target - output
    if "unit" in kept and not first:
        limit, centre = FARTHEST * kept["unit"], kept["target_mean"]
        error, target = error.clamp(-limit, limit), target.clamp(centre - limit, centre + limit)
    count = kept.get("target_count", samples.new_zeros(()))
    count = torch.where(any_sample, (1 - 1 / WINDOW) * count + 1, count)
    share, latest = count.reciprocal().where(any_sample, 0), (weights * target).sum(0)
    mean = torch.lerp(kept.get("target_mean", latest), latest, share)
    spread = mean_square(target - mean)
    variance = torch.lerp(kept.get("target_variance", spread), spread, share)

    reset = torch.zeros_like(any_sample)
    if first:
        margin = (FAR_OFF * (1 + FEW_SAMPLES / samples)).square()
        wanted, given = mean_square(target), mean_square(output)
        reset = (wanted > 0) & ((wanted > margin * given) | (given > margin * wanted))
        reset |= (spread > 0) & (mean_square(error) > margin * spread)
        error = torch.where(reset, target - mean, error)
    unit = variance.maximum(mean_square(error)).sqrt()
    unit = unit.where(unit > 0, 1)
    state = {"target_count": count, "target_mean": mean, "target_variance": variance}
    return error * counts / unit, state | {"unit": unit, "reset": reset.to(unit.dtype)}


def in_units(change: Change, target: Mapping[str, Tensor], wired: Tensor) -> Change:
    """Return a normalized step in the target's unit, with thresholds that decay to its mean.

    ``wired`` is 1 for each neuron that has a plastic synapse, and otherwise 0.
    """
    size, reset = target["unit"] * (1 - target["reset"]), wired * target["reset"]
    decay = reset if change.decay is None else change.decay.maximum(reset)
    bias = decay * target["target_mean"] + (0 if change.bias is None else size * change.bias)
    return Change(size * change.values, decay, bias, decay, change.mean_input)
