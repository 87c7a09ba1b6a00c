"""STDP drives weights to both bounds: ``python -m experiments.circuits.song``.

A thousand Poisson inputs at 15 Hz reach one neuron, as in Song, Miller and Abbott, *Competitive
Hebbian learning through spike-timing-dependent synaptic plasticity* (2000). Under soft bounds, the
control, the same rule keeps all weights in the middle.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_hebb as th

CAP = 0.01
"""The largest conductance of a synapse, in units of the leak's."""


def weights_after(seconds: float, rule: th.rules.Rule) -> Tensor:
    """Return the weights as shares of the cap. Potentials are in mV from a rest of −74 mV."""
    neuron = th.neurons.ConductanceLIF(0.01, threshold=20, reset=14, refractory=0, reversal_e=74)
    layer = th.DilutedLinear(1000, 1, hebbian=rule, bounds=(0, 1), sparse=True)
    layer.weight.uniform_()
    populations = {"inputs": th.PoissonInput(1000, 15.0), "neuron": th.Population(1, neuron)}
    projection = th.Projection("inputs", "neuron", layer, receptor="g_e", gain=CAP)
    th.Circuit(populations, [projection], dt=1e-4).run(seconds)
    return layer.weight


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figure", type=Path)
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    pairs, figure = th.rules.PairSTDP(0.01), Figure(figsize=(5, 2.8), layout="constrained")
    axes = figure.subplots()
    for name, rule in ("hard", pairs), ("soft", th.rules.chain(pairs, th.rules.SoftBounds())):
        weights = weights_after(args.seconds, rule)
        low, high = (float(side.float().mean()) for side in (weights < 0.1, weights > 0.9))
        print(f"{name} bounds: {low:.0%} in the lowest tenth, {high:.0%} in the highest")
        axes.hist(weights, 25, range=(0, 1), alpha=0.7, label=f"{name} bounds")
    axes.set(xlabel="weight / cap", ylabel="synapses")
    axes.legend()
    if args.figure is not None:
        figure.savefig(args.figure)


if __name__ == "__main__":
    main()
