"""The fast path of a normalized rule in a dense layer: its normalization and its write at once.

In plain PyTorch these are some sixty operations, of which twenty pass over all the weights. A small
layer then waits for the calls and a large one for memory. Two compiled passes do the same work.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_hebb import kernels
from torch_hebb._fast_paths import AllowList
from torch_hebb.plasticity.normalization import INPUTS, Schedule
from torch_hebb.rules.base import Normalization
from torch_hebb.synapses import bitwise
from torch_hebb.synapses.base import Synapses
from torch_hebb.synapses.change import LARGEST_CHANGE, Change
from torch_hebb.synapses.dense import DenseSynapses

SUPPORTED = AllowList(
    *("weight", "plastic", "mask", "groups", "window", "threshold", "feedback", "label"),
    "generator",  # it serves only noise, which is not on the list
)


class Step(NamedTuple):
    """A checked change, with views of the memory that it is for."""

    pathways: list[NDArray[np.float32]]
    threshold: NDArray[np.float32]
    change: tuple[NDArray[Any], NDArray[Any], NDArray[Any], NDArray[Any], NDArray[Any]]
    steps: NDArray[np.float32]
    decays: NDArray[np.float32]
    biases: NDArray[np.float32]

    def write(self) -> None:
        """Change the forward weights, the feedback weights and the thresholds."""
        from torch_hebb.plasticity.kernels import move

        for weight in self.pathways:
            move(weight, *self.change, self.steps, self.decays)
        self.threshold[:] -= self.biases + self.decays * self.threshold


@kernels.falls_back
def try_normalizing(
    synapses: Synapses, change: Change, settings: Normalization, kept: Mapping[str, Tensor]
) -> tuple[Step, Mapping[str, Tensor]] | None:
    """Return the step to write and the running means to keep, or None to take the plain path."""
    if not (isinstance(synapses, DenseSynapses) and _serves(synapses) and kernels.enabled()):
        return None
    from torch_hebb.plasticity.kernels import move, neuron_steps

    assert change.moments is not None
    if (schedule := Schedule.after(change.moments, settings, kept)) is None:
        return None
    summed, neurons = change.summed(synapses), len(synapses.weight)
    before = kept["variance"] if kept else torch.zeros_like(synapses.threshold)  # type: ignore[arg-type]
    vectors = summed.bias, before, synapses.threshold
    if not (_fit(synapses.weight.shape, summed.values) and _fit((neurons,), *vectors)):
        return None

    mean_input = _array(change.moments.float())[INPUTS:] / np.float32(schedule.rows)
    if kept:
        earlier = _array(kept["mean_input"].float())
        mean_input = earlier + np.float32(schedule.share) * (mean_input - earlier)
    values, mask, plastic = (
        _array(each).reshape(neurons, -1)
        for each in (summed.values, synapses.mask, synapses.plastic)
    )
    # In a convolution, the mean of a channel serves every place in the kernel.
    inputs = mean_input.repeat(values.shape[1] // len(mean_input))
    if len(inputs) != values.shape[1]:
        return None
    arrays = values, _array(summed.bias), inputs, mask.view(np.uint8), plastic.view(np.uint8)
    constants = schedule.energy, schedule.share, schedule.size, schedule.decay
    results = neuron_steps(*arrays, _array(before), *constants)
    if not (np.isfinite(results).all() and schedule.size * schedule.updates < LARGEST_CHANGE):
        return None  # the plain path decides, and names the cause

    weights = [each for each in (synapses.feedback, synapses.weight) if each is not None]
    pathways = [_array(each).reshape(neurons, -1) for each in weights]
    step = Step(pathways, _array(synapses.threshold), arrays, *results[1:])
    move(pathways[0][:0], *arrays, step.steps, step.decays)  # compile before any layer changes
    means = {
        "scalars": schedule.scalars(before),
        "mean_input": torch.from_numpy(mean_input),
        "variance": torch.from_numpy(results[0].copy()),
    }
    return step, means


def _serves(synapses: DenseSynapses) -> bool:
    weight, feedback = synapses.weight, synapses.feedback
    return (
        SUPPORTED.admits(synapses)
        and synapses.groups == 1
        and synapses.threshold is not None
        and bitwise.is_plain(weight)
        and _fit(weight.shape, weight, weight if feedback is None else feedback)
        and _fit(weight.shape, synapses.mask, synapses.plastic, dtype=torch.bool)
    )


def _fit(
    shape: tuple[int, ...], *tensors: Tensor | None, dtype: torch.dtype = torch.float32
) -> bool:
    """Return whether the kernels, which check no bounds, can take these tensors."""
    return all(
        each is not None and (each.shape, each.dtype) == (shape, dtype) and each.is_contiguous()
        for each in tensors
    )


def _array(values: Tensor | None) -> NDArray[Any]:
    assert values is not None
    return values.detach().numpy()
