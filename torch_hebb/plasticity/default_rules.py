"""The fast path of the default reward and punishment rules: their factor in one compiled pass.

In plain PyTorch that factor takes a dozen passes over the activity, which in a wide layer cost half
as much as the product that follows.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hebb import kernels
from torch_hebb.plasticity.signals import Modulator
from torch_hebb.rules.anti_hebbian import AntiHebbian
from torch_hebb.rules.base import Factors
from torch_hebb.rules.energy_saving import EnergySaving
from torch_hebb.synapses.change import Change

WORTH_LOADING = 2**16
"""From this many postsynaptic values on, the pass repays the loading of Numba."""


def change_for(
    layer: Any, record: Any, rows: Mapping[str, Modulator], gain: float
) -> Change | None:
    """Return what a reward asks of a batch in a matrix layer, or None to take the plain path.

    Args:
        layer: The layer.
        record: The record of its call.
        rows: The modulator of each rule, as a number or a column.
        gain: What multiplies both rates.
    """
    reward, punishment, drive = layer.hebbian, layer.anti_hebbian, record.drive
    tensors = drive, record.post, record.pre, layer.tensor("active_inputs"), layer.tensor("weight")
    if not (
        (type(reward), type(punishment)) == (EnergySaving, AntiHebbian)  # a subclass may differ
        and isinstance(rewards := rows.get("hebbian"), Tensor)
        and len(rows) == 2
        and not (record.layout.positions or record.layout.time_dim)
        and all(each.is_cpu and each.dtype is torch.float32 for each in (*tensors, rewards))
        and (record.post.shape, tensors[3].shape) == (drive.shape, drive.shape[-1:])
        and rewards.shape == (record.layout.shape.numel(), 1)
        and kernels.worth_loading(drive.numel() >= WORTH_LOADING)
    ):
        return None
    return Change([Factors(_factor(layer, record, rewards, gain), layer.presynaptic(record.pre))])


def _factor(layer: Any, record: Any, rewards: Tensor, gain: float) -> Tensor:
    from torch_hebb.plasticity.default_rule_kernels import reward_and_punish

    reward, punishment = layer.hebbian, layer.anti_hebbian
    states = (each.reshape(len(rewards), -1) for each in (record.drive, record.post))
    tensors = *states, rewards[:, 0], layer.tensor("active_inputs")
    drive, post, shares, divisor = (each.contiguous().numpy() for each in tensors)
    factor = np.empty(drive.shape, np.float32)
    reward_and_punish(
        *(drive, post, shares, divisor),
        (float(gain * reward.rate), float(reward.margin), 0.0 if reward.rectify else -np.inf),
        (
            float(gain * punishment.rate),
            float(punishment.target(layer.winner_share)),
            layer.firing_level,
        ),
        factor,
    )
    return torch.from_numpy(factor)
