"""Circuits against Brian2 and BindsNET, a user's own classes against ours, and a fly's brain.

Brian2 runs in C++ standalone mode, with its default compiler flags and the same precision. It may
need an environment of its own, whose Python the variable ``BRIAN2_PYTHON`` names. Both sides record
all spikes. Our time includes all that ``run`` does but compiling, and Brian2's only its loop.
"""

import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor

import torch_hebb as th
from experiments.benchmarks import Ratio, isolated, peak_memory, race
from experiments.benchmarks._peers import MissingPeer, named, peer
from experiments.circuits import networks


@dataclass(frozen=True)
class OwnNeuron(th.neurons.NeuronModel):
    """Vogels's neuron as a user might write it, with Euler's method."""

    refractory: float
    bias: float

    def rest(self) -> dict[str, float]:
        return {"v": 0.0, "waiting": 0.0, "g_e": 0.0, "g_i": 0.0}

    def step(self, state: Any, current: Tensor, dt: float) -> tuple[Tensor, Any]:
        v, waiting, g_e, g_i = state
        pull = self.bias - v + g_e * (6 - v) + g_i * (-2 - v)
        v = torch.where(waiting > 0, v, v + dt / 0.02 * pull)
        spike = th.neurons.spike(v - 1)
        waiting = torch.where(spike > 0, self.refractory, waiting - dt)
        return spike, (v * (1 - spike), waiting, g_e * (1 - dt / 0.005), g_i * (1 - dt / 0.01))


@dataclass(frozen=True)
class OwnInhibition(th.rules.Rule):
    rate: float = 0.01
    scaled: ClassVar[bool] = False

    def next_traces(self, activity: th.rules.Activity) -> dict[str, Tensor]:
        kept, sides = math.exp(-networks.DT / 0.02), {"pre": activity.pre, "post": activity.post}
        return {name: kept * activity.traces.get(name, 0.0) + x for name, x in sides.items()}

    def factors(self, activity: th.rules.Activity) -> list[th.rules.Factors]:
        traces = self.next_traces(activity)
        return [
            th.rules.Factors(activity.post, traces["pre"]),
            th.rules.Factors(traces["post"] - activity.post - 0.12, activity.pre),
        ]


@dataclass(frozen=True)
class OwnDelta(th.rules.Rule):
    rate: float = 0.5

    def factors(self, activity: th.rules.Activity) -> th.rules.Factors:
        return th.rules.Factors((1 - activity.stability) * activity.spin, activity.pre)


def run(quick: bool) -> Iterator[Ratio | str]:
    torch.manual_seed(0)
    if not quick:
        for name, size in ("vogels", 10_000), ("cuba", 4000):
            for dtype in "float32", "float64":
                yield _against_brian2(name, size, dtype)
    yield _against_bindsnet(quick)
    yield from _own_classes(quick)
    if not quick:
        yield from _fly()


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start, result = time.process_time(), call()
    return time.process_time() - start, result


def _against_brian2(name: str, size: int, dtype: str, seconds: int = 5) -> Ratio | str:
    python = os.environ.get("BRIAN2_PYTHON", sys.executable)
    script = Path(__file__).with_name("_brian2.py")
    command = [python, "-P", str(script), name, str(seconds), str(size), dtype]
    if (done := subprocess.run(command, capture_output=True, text=True, check=False)).returncode:
        return f"brian2: not measured ({done.stderr.strip().splitlines()[-1]})"
    theirs = json.loads(done.stdout.splitlines()[-1])
    circuit = getattr(networks, name)(size).to(getattr(torch, dtype))
    setup, _ = _timed(partial(circuit.run, networks.DT))
    ours, recording = _timed(partial(circuit.run, seconds, record=circuit.populations.keys()))
    rate = torch.cat([recording.rates(each) for each in circuit.populations]).mean()
    note = f"{rate:.1f} and {theirs['rate']:.1f} Hz; "
    note += f"{setup:.1f} and {theirs['setup']:.0f} s to compile"
    return Ratio(
        f"{name}, {seconds} s, {dtype}",
        f"brian2 {theirs['version']}",
        ours,
        theirs["seconds"],
        note,
    )


def _against_bindsnet(quick: bool) -> Ratio | str:
    """Poisson inputs reach leaky neurons through dense synapses with STDP, in steps of 1 ms."""
    try:
        network, learning = peer("bindsnet.network"), peer("bindsnet.learning")
    except MissingPeer as missing:
        return str(missing)
    inputs, neurons, steps = (20, 10, 10) if quick else (784, 400, 1000)
    spikes, start = torch.rand(steps, inputs) < 0.01, 0.4 * torch.rand(neurons, inputs)

    layer = th.DilutedLinear(
        inputs, neurons, hebbian=th.rules.PairSTDP(1e-4, nearest=True), bounds=(0, 1)
    )
    layer.weight.copy_(start)
    cells = th.Population(neurons, th.neurons.LIF(0.02, threshold=25.0, refractory=0.005))
    projection = th.Projection("in", "out", layer, receptor="v")
    circuit = th.Circuit({"in": th.SpikeInput(inputs), "out": cells}, [projection])

    theirs, source = network.Network(dt=1.0), network.nodes.Input(inputs, traces=True)
    target = network.nodes.LIFNodes(
        neurons, traces=True, rest=0.0, reset=0.0, thresh=25.0, tc_decay=20.0
    )
    rule = {"update_rule": learning.PostPre, "nu": (1.05e-4, 1e-4), "wmin": 0.0, "wmax": 1.0}
    theirs.add_layer(source, "in")
    theirs.add_layer(target, "out")
    theirs.add_connection(
        network.topology.Connection(source, target, w=start.T.contiguous(), **rule), "in", "out"
    )
    theirs.add_monitor(monitor := network.monitors.Monitor(target, ["s"], time=steps), "spikes")

    ours = partial(circuit.run, steps / 1000, {"in": spikes}, ["out"])
    times = race(
        ours, lambda: theirs.run({"in": spikes[:, None]}, time=steps), seconds=0 if quick else 2
    )
    note = f"{ours().rates('out').mean():.0f} and {1000 * monitor.get('s').float().mean():.0f} Hz"
    return Ratio(f"STDP, {inputs} -> {neurons}, {steps} steps", named("bindsnet"), *times, note)


def _own_classes(quick: bool) -> Iterator[Ratio]:
    size, seconds = (500, 0.001) if quick else (10_000, 0.2)
    own, ours = networks.vogels(size, OwnInhibition(), OwnNeuron), networks.vogels(size)
    times = race(partial(own.run, seconds), partial(ours.run, seconds), seconds=0 if quick else 3)
    yield Ratio("a user's neuron and rule in Vogels's network", "the library's", *times)

    def store(memory: th.DilutedRecurrent, patterns: Tensor) -> None:
        memory.weight.zero_()
        memory.store(patterns, 4)

    for size in (128,) if quick else (512, 2048):
        patterns = th.functional.random_patterns(size // 4, size, activity=0.2)
        mine, built_in = (
            partial(store, th.DilutedRecurrent(size, dilution=0.6, hebbian=rule), patterns)
            for rule in (OwnDelta(), th.rules.EnergySaving())
        )
        times = race(mine, built_in, seconds=0 if quick else 2)
        yield Ratio(f"a user's rule in store, N = {size}", "the library's", *times)


def _one_second(size: int) -> tuple[int, float, float, int, int]:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    networks.fly(1000).run(networks.DT, record="brain")
    before = peak_memory()
    building, circuit = _timed(partial(networks.fly, size))
    running, recording = _timed(partial(circuit.run, 1.0, record="brain"))
    synapses = circuit.projections.brain_to_brain.layer.weight.numel()
    return synapses, building, running, peak_memory() - before, len(recording.spikes("brain")[0])


def _fly() -> Iterator[str]:
    for size in 13_864, 138_639:
        synapses, building, running, memory, spikes = isolated(_one_second, size)
        yield (
            f"{size:,} neurons and {synapses:,} synapses: {building:.2f} s to build, "
            f"{running:.2f} s for a second with {spikes:,} spikes, {memory / 1e6:.0f} MB"
        )
