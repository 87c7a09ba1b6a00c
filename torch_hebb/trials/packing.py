"""Converting a network to the flat arrays of the compiled trial-and-error loop, and back."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from torch_hebb._checks import check_finite
from torch_hebb.kernels.lanes import LANES
from torch_hebb.nn.activations import KWinners
from torch_hebb.nn.linear import DilutedLinear
from torch_hebb.rules.anti_hebbian import AntiHebbian
from torch_hebb.rules.energy_saving import EnergySaving
from torch_hebb.synapses.request import LARGEST_CHANGE
from torch_hebb.synapses.write import DivergenceError
from torch_hebb.trials.kernels.layered import LAYER, FirstLayerSums, Net
from torch_hebb.trials.kernels.protocol import Task, new_progress, run_protocol

WORK_PER_CALL = 2**24
"""The blocks of synapses that one call of the kernel may visit: a tenth of a second or so."""

NORMALS = 2048
"""How many noise values are drawn at once; they should stay in the first-level cache."""


def pack_bits(flags: Tensor) -> np.ndarray:
    """Return one bit for each value along the last dimension, in blocks of ``LANES``."""
    padded = nn.functional.pad(flags.bool(), (0, -flags.shape[-1] % LANES)).contiguous()
    return np.packbits(padded.numpy(), axis=-1, bitorder="little").view("<u2")


class PackedNetwork:
    """A working copy of some layers, for as long as nothing else changes them."""

    def __init__(self, layers: list[DilutedLinear]) -> None:
        self.layers = layers
        table = _describe(layers)
        neurons, dtype = int(table["blocks"].sum()) * LANES, layers[0].weight.dtype

        def zeros(size: int) -> np.ndarray:  # torch aligns to a cache line, and NumPy does not
            return torch.zeros(size, dtype=dtype, device="cpu").numpy()

        plastic = np.concatenate([pack_bits(each.synapses.movable().T).ravel() for each in layers])
        self.net = net = Net(
            layers=table,
            weights=zeros(len(plastic) * LANES),
            plastic=plastic,
            threshold=zeros(neurons),
            rate_scale=zeros(neurons),
            exists=np.concatenate(
                [pack_bits(torch.ones(width, device="cpu")) for width in table["width"]]
            ),
            state=np.zeros(neurons // LANES, np.uint16),
            firing=np.zeros(neurons, np.int32),
            drive=zeros(neurons),
            normals=zeros(max(NORMALS, int(table["width"][1:].max())) + 3 * LANES),
            counter=np.zeros(1, np.uint64),
            mean=zeros(neurons),
            deviation=zeros(neurons),
        )
        self.sums = FirstLayerSums(
            *(zeros(int(table["blocks"][1]) * LANES) for _ in FirstLayerSums._fields)
        )
        self._weights = []
        for layer, row in zip(layers, table[1:], strict=True):
            own = slice(row["first"] * LANES, row["first"] * LANES + row["width"])
            net.threshold[own] = layer.threshold.numpy(force=True)
            net.rate_scale[own] = layer.active_inputs.reciprocal().numpy()
            rows = torch.from_numpy(net.weights[row["origin"] * LANES :])
            weight = rows.as_strided(layer.shape, (1, int(row["blocks"]) * LANES))
            check_finite(f"the weights of {layer.label}", weight.copy_(layer.synapses.conducting()))
            self._weights.append(weight)

    def run(self, task: Task, progress: np.void, steps: int) -> tuple[Tensor, Tensor]:
        """Take up to ``steps`` steps, hand the weights back, and return activities and rewards."""
        seeds = [layer.next_seed() for layer in self.layers]
        self.net.counter[:] = np.random.SeedSequence(seeds).generate_state(1, np.uint64)
        activity, rewards = np.empty((steps, len(self.layers))), np.empty(steps)
        budget = max(
            WORK_PER_CALL, 50 * len(self.net.plastic)
        )  # so that copying stays a small share
        taken = run_protocol(self.net, self.sums, task, progress, budget, activity, rewards)
        for layer, weight in zip(self.layers, self._weights, strict=True):
            rule = layer.hebbian or layer.anti_hebbian
            if rule is not None and not weight.abs().amax() < LARGEST_CHANGE:
                raise DivergenceError.of(rule, layer)
        with torch.no_grad():
            for layer, weight in zip(self.layers, self._weights, strict=True):
                layer.weight.copy_(weight)
                layer.forget()
        return torch.from_numpy(activity[:taken].copy()), torch.from_numpy(rewards[:taken].copy())

    def punish(self, inputs: Tensor) -> None:
        """Show each input once, in order, and apply the punishment rule."""
        bits = pack_bits(inputs)
        task, progress = Task(bits, bits[:0], np.arange(len(bits)), False, 0.0), new_progress()
        while progress["position"] < len(bits):
            self.run(task, progress, len(bits))


def _describe(layers: list[DilutedLinear]) -> np.ndarray:
    table = np.zeros(len(layers) + 1, LAYER)
    table["width"] = [layers[0].in_features, *(layer.out_features for layer in layers)]
    table["blocks"] = -(-table["width"] // LANES)
    table["first"][1:] = table["blocks"].cumsum()[:-1]
    table["origin"][2:] = (table["width"][:-1] * table["blocks"][1:]).cumsum()[:-1]
    for layer, row in zip(layers, table[1:], strict=True):
        row["noise"] = layer.noise
        if isinstance(layer.activation, KWinners):
            row["winners"] = layer.activation.k
        if isinstance(reward := layer.hebbian, EnergySaving):
            row["reward_rate"], row["margin"] = reward.rate, reward.margin
            row["least_shortfall"] = 0 if reward.rectify else -math.inf
        if isinstance(punishment := layer.anti_hebbian, AntiHebbian):
            row["punishment_rate"] = punishment.rate
            row["activity"] = punishment.target(layer.winner_share)
    return table
