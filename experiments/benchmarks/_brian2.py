"""The networks of ``experiments.circuits`` in Brian2, as a script for an environment of its own.

Call it with a network's name, its seconds, its size and a float type. It prints the time of the
run in C++ standalone mode on one thread, without building and compiling, and the mean rate.
"""

import json
import sys
import tempfile
import time
from typing import Any

import brian2 as b2
import numpy as np
from brian2 import ms, mV, nS


def vogels(size: int) -> list[Any]:
    equations = """
    dv/dt = (10*nS * (-60*mV - v) - g_e * v + g_i * (-80*mV - v) + 200*pA) / (200*pF)
        : volt (unless refractory)
    dg_e/dt = -g_e / (5*ms) : siemens
    dg_i/dt = -g_i / (10*ms) : siemens
    """
    cells = b2.NeuronGroup(
        size,
        equations,
        threshold="v > -50*mV",
        reset="v = -60*mV",
        refractory=5 * ms,
        method="euler",
    )
    cells.v = -60 * mV
    excitatory, inhibitory = cells[: size * 4 // 5], cells[size * 4 // 5 :]
    plastic = b2.Synapses(
        inhibitory,
        excitatory,
        """
        w : 1
        dx/dt = -x / (20*ms) : 1 (event-driven)
        dy/dt = -y / (20*ms) : 1 (event-driven)
        """,
        on_pre="g_i += w * nS; x += 1; w = clip(w + 0.01 * (y - 0.12), 0, 100)",
        on_post="y += 1; w = clip(w + 0.01 * x, 0, 100)",
    )
    parts = [
        b2.Synapses(excitatory, cells, on_pre="g_e += jump", namespace={"jump": 0.3 * nS}),
        b2.Synapses(inhibitory, inhibitory, on_pre="g_i += jump", namespace={"jump": 3 * nS}),
        plastic,
    ]
    for part in parts:
        part.connect(p=200 / size)
    return [cells, *parts]


def cuba(size: int) -> list[Any]:
    equations = """
    dv/dt = (i_e - i_i - 49*mV - v) / (20*ms) : volt (unless refractory)
    di_e/dt = -i_e / (5*ms) : volt
    di_i/dt = -i_i / (10*ms) : volt
    """
    cells = b2.NeuronGroup(
        size,
        equations,
        threshold="v > -50*mV",
        reset="v = -60*mV",
        refractory=5 * ms,
        method="exact",
    )
    cells.v = "-60*mV + 10*mV * rand()"
    parts = [
        b2.Synapses(cells[: size * 4 // 5], cells, on_pre="i_e += 1.62*mV"),
        b2.Synapses(cells[size * 4 // 5 :], cells, on_pre="i_i += 9*mV"),
    ]
    for part in parts:
        part.connect(p=80 / size)
    return [cells, *parts]


def main(name: str, seconds: str, size: str, dtype: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        b2.set_device("cpp_standalone", directory=folder)
        b2.prefs.core.default_float_dtype = getattr(np, dtype)
        b2.prefs.devices.cpp_standalone.extra_make_args_unix = []
        b2.seed(0)
        cells, *parts = {"vogels": vogels, "cuba": cuba}[name](int(size))
        spikes, start = b2.SpikeMonitor(cells), time.perf_counter()
        b2.Network(cells, *parts, spikes).run(float(seconds) * b2.second)
        taken = b2.get_device()._last_run_time
        rate = int(spikes.num_spikes) / len(cells) / float(seconds)
        setup = time.perf_counter() - start - taken
    print(json.dumps({"version": b2.__version__, "seconds": taken, "setup": setup, "rate": rate}))


if __name__ == "__main__":
    main(*sys.argv[1:])
