"""Inhibition learns to balance excitation: ``python -m experiments.circuits.vogels``.

This is the network of 10,000 neurons in Vogels et al., *Inhibitory plasticity balances excitation
and inhibition in sensory pathways and memory networks* (2011). The control is the same network
without plasticity.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_hebb as th
from experiments.circuits.networks import vogels

STRETCH, WATCHED = 0.25, slice(200)


def measure(circuit: th.Circuit) -> Tensor:
    """Run on. Return the excitatory rate, and those neurons' two currents at threshold in pA."""
    variables = dict.fromkeys(("E.g_e", "E.g_i"), WATCHED)
    recording = circuit.run(STRETCH, record={"E": None, **variables}, every=0.001)
    excitation, inhibition = 200 + 500 * recording["E.g_e"], 300 * recording["E.g_i"]
    return torch.stack([recording.rates("E").mean(), excitation.mean(), inhibition.mean()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=40)
    parser.add_argument("--neurons", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--figure", type=Path)
    args = parser.parse_args()
    torch.manual_seed(args.seed)
    circuit = vogels(args.neurons).eval()
    control = [measure(circuit) for _ in range(4)][-1]
    course = torch.stack([measure(circuit.train()) for _ in range(round(args.seconds / STRETCH))])
    for name, (rate, excitation, inhibition) in (
        ("fixed", control),
        ("plastic", course[-4:].mean(0)),
    ):
        print(f"{name}: {rate:.1f} Hz; {excitation:.0f} pA in, {inhibition:.0f} pA out")

    figure = Figure(figsize=(7, 2.8), layout="constrained")
    times = STRETCH * torch.arange(1, len(course) + 1)
    rates, currents = figure.subplots(1, 2)
    rates.loglog(times, course[:, 0])
    rates.set(xlabel="time (s)", ylabel="excitatory rate (Hz)")
    currents.semilogx(times, course[:, 1:], label=["excitation", "inhibition"])
    currents.set(xlabel="time (s)", ylabel="current at threshold (pA)")
    currents.legend()
    if args.figure is not None:
        figure.savefig(args.figure)


if __name__ == "__main__":
    main()
