"""Writes ``tests/fixtures/brian2.json``: what Brian2 makes of a plastic circuit with delays.

Run it with that path in an environment that has Brian2. The file holds the circuit too, and
``tests/circuits/test_brian2.py`` builds it from there.
"""

import json
import sys
from pathlib import Path

import brian2 as b2
import numpy as np
from brian2 import ms

SIZE, EXCITATORY = 20, 15


def main(path: str) -> None:
    b2.prefs.codegen.target = "numpy"
    b2.defaultclock.dt = dt = 0.5 * ms
    random = np.random.default_rng(0)
    bias = (1 + random.random(SIZE)).round(3)
    weights = (random.random((SIZE, SIZE)) * (random.random((SIZE, SIZE)) < 0.4)).round(3)
    cells = b2.NeuronGroup(
        SIZE,
        """
        dv/dt = (bias + i_e - i_i - v) / (20*ms) : 1 (unless refractory)
        di_e/dt = -i_e / (5*ms) : 1
        di_i/dt = -i_i / (10*ms) : 1
        bias : 1
        """,
        threshold="v > 1",
        reset="v = 0",
        refractory=2 * ms + dt,  # Brian2 counts the step of the spike too
        method="exponential_euler",
    )
    cells.bias = bias
    # A current fades in the step in which it arrives, which Brian2 leaves to the next.
    excite = b2.Synapses(
        cells,
        cells,
        """
        w : 1
        dx/dt = -x / (20*ms) : 1 (event-driven)
        dy/dt = -y / (20*ms) : 1 (event-driven)
        """,
        on_pre="i_e += w * exp(-dt / (5*ms)); x += 1; w -= 1.05 * 0.05 * y",
        on_post="y += 1; w += 0.05 * x",
        delay=3 * ms,
    )
    excite.run_regularly("w = clip(w, 0, 1)", when="end")
    inhibit = b2.Synapses(
        cells, cells, "w : 1", on_pre="i_i += w * exp(-dt / (10*ms))", delay=1 * ms
    )
    post, pre = weights.nonzero()
    for synapses, chosen in (excite, pre < EXCITATORY), (inhibit, pre >= EXCITATORY):
        synapses.connect(i=pre[chosen], j=post[chosen])
        synapses.w = weights[post[chosen], pre[chosen]]
        synapses.pre.when = "start"  # a spike arrives in the step after it was fired
    spikes = b2.SpikeMonitor(cells)
    b2.Network(cells, excite, inhibit, spikes).run(500 * ms)
    found = {
        "brian2": b2.__version__,
        "bias": bias.tolist(),
        "weights": weights.tolist(),
        "steps": (spikes.t / dt).round().astype(int).tolist(),
        "neurons": spikes.i[:].tolist(),
        "learnt": excite.w[:].tolist(),
    }
    Path(path).write_text(json.dumps(found, separators=(",", ":")) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main(*sys.argv[1:])
