"""A masked Hebbian step and a reward-modulated step, against BindsNET's learning rules alone.

Both sides get the same weights, mask and activity, and add η r x_i x_j. Only the update is timed:
no forward pass, and none of BindsNET's spiking simulation. Its rules are set to forget their
spike traces at once, and the last column shows how far the two results lie apart. Both
compute in float32 with torch.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torch_hebb as th
from experiments.benchmarks import Ratio, race
from experiments.benchmarks._peers import MissingPeer, named, peer

RATE, DILUTION, ACTIVITY = 1e-3, 0.5, 0.2


@dataclass(frozen=True)
class Coincidence(th.rules.Rule):
    rate: float = RATE

    def factors(self, activity: th.rules.Activity) -> th.rules.Factors:
        return th.rules.Factors(post=activity.post, pre=activity.pre)


def run(quick: bool) -> Iterator[Ratio | str]:
    try:
        peer("bindsnet")
    except MissingPeer as missing:
        yield str(missing)
        return
    shape, seconds = ((20, 30), 0.0) if quick else ((784, 2000), 1.0)
    for rule, batch in (("PostPre", 1), ("PostPre", 64), ("MSTDP", 1), ("MSTDP", 16)):
        yield _compare(rule, batch, *shape, seconds)


def _compare(rule: str, batch: int, inputs: int, outputs: int, seconds: float) -> Ratio:
    torch.manual_seed(0)
    pre, post = (torch.rand(batch, neurons) < ACTIVITY for neurons in (inputs, outputs))
    layer = th.DilutedLinear(
        inputs,
        outputs,
        dilution=DILUTION,
        hebbian=Coincidence(),
        anti_hebbian=None,
        active_inputs=1,
    )
    layer.impose(pre, post)
    connection = _connection(rule, layer, pre, post)
    theirs = partial(connection.update, mask=~layer.mask.T.contiguous())
    ours: Callable[[], None] = layer.hebbian_update
    if rewarded := rule == "MSTDP":
        reward = torch.rand(batch)
        ours = partial(th.reinforce, layer, reward)
        theirs = partial(theirs, reward=reward.view(-1, 1, 1), a_minus=0.0)

    ours()
    theirs()
    note = f"weights differ by {(layer.weight - connection.w.T).abs().max():.0e}"
    work = f"{'reward' if rewarded else 'Hebbian'} step, {inputs} -> {outputs}, batch {batch}"
    return Ratio(work, f"{named('bindsnet')}, {rule}", *race(ours, theirs, seconds=seconds), note)


def _connection(rule: str, layer: th.DilutedLinear, pre: Tensor, post: Tensor) -> Any:
    """PostPre with one rate is its cheapest Hebbian step: its Hebbian class takes two products."""
    network = peer("bindsnet.network")
    ends = []
    for spikes in (pre, post):
        nodes = network.nodes.Input(spikes.shape[1], traces=True)
        nodes.set_batch_size(len(spikes))
        nodes.s, nodes.x = spikes, spikes.float()
        ends.append(nodes)
    settings = {"nu": RATE, "tc_plus": 1e-3, "zero_lag": True}
    connection = network.topology.Connection(
        *ends,
        w=layer.weight.T.contiguous(),
        update_rule=getattr(peer("bindsnet.learning"), rule),
        reduction=torch.sum,
        **(settings if rule == "MSTDP" else {"nu": (0.0, RATE)}),
    )
    connection.dt = 1.0
    return connection
