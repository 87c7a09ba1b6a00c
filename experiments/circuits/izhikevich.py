"""A late reward finds one synapse among 100,000: ``python -m experiments.circuits.izhikevich``.

This is fig. 1 of Izhikevich, *Solving the distal reward problem through linkage of STDP and
dopamine signaling* (2007). Dopamine comes 1 to 3 s after the chosen synapse's two neurons have
fired in order. A run ends when that synapse is at the cap, and shows how many others are. With
``--yoked``, the control, rewards come at random, twice a minute.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_hebb as th

DT, CAP, STEPS = 0.001, 4.0, 1000
SIZES = {"E": 800, "I": 200}
REWARD, BASELINE, TAU_DOPAMINE, WINDOW = 0.5, 0.002, 0.2, 0.02


def build() -> th.Circuit:
    """Each neuron has 100 targets on average, and inhibitory ones reach only excitatory ones."""
    models = {"E": th.neurons.Izhikevich(), "I": th.neurons.Izhikevich(a=0.1, d=2.0)}
    plastic = {"hebbian": th.rules.dopamine_stdp(), "bounds": (0, CAP)}
    projections = []
    for source, target, dilution in ("E", "E", 0.9), ("E", "I", 0.9), ("I", "E", 0.875):
        options: dict = plastic if source == "E" else {}
        layer = th.DilutedLinear(
            SIZES[source], SIZES[target], dilution=dilution, sparse=True, **options
        )
        layer.weight.fill_(1 if source == "E" else -1)
        projections.append(th.Projection(source, target, layer))
    populations = {name: th.Population(size, models[name]) for name, size in SIZES.items()}
    return th.Circuit(populations, projections, dt=DT)


def run(seed: int, seconds: int, *, yoked: bool = False) -> Tensor:
    """Return for each second the chosen and the mean weight, those at the cap, and the pairings."""
    torch.manual_seed(seed)
    circuit, rows = build(), []
    layer = circuit.projections.E_to_E.layer
    chosen = int((layer.columns != 0).nonzero()[0])  # the first synapse from another onto neuron 0
    source, layer.weight[chosen] = int(layer.columns[chosen]), 0
    pulse = REWARD * torch.exp(-torch.arange(2 * STEPS) * DT / TAU_DOPAMINE)
    dopamine, last = torch.zeros((seconds + 6) * STEPS), -1.0
    for second in range(seconds):
        noise = {name: 13 * torch.rand(STEPS, size) - 6.5 for name, size in SIZES.items()}
        # The paper's weights gain the dopamine times the trace in every 10 ms.
        signal = (BASELINE + dopamine[second * STEPS :][:STEPS]) * DT / 0.01
        times, neurons = circuit.run(1.0, noise, ["E"], signal=signal).spikes("E")
        pre = torch.cat([times.new_tensor([last]), times[neurons == source]])
        lags = times[neurons == 0, None] - pre
        earned, last = times[neurons == 0][((lags > 0) & (lags <= WINDOW)).any(1)], float(pre[-1])
        for time in [second] * bool(torch.rand(()) < 1 / 30) if yoked else earned:
            start = round(float(time + 1 + 2 * torch.rand(())) / DT)
            dopamine[start : start + len(pulse)] += pulse
        weights = torch.cat([layer.weight, circuit.projections.E_to_I.layer.weight])
        weight, capped = float(weights[chosen]), weights >= 0.99 * CAP
        rows.append((weight, float(weights.mean()), int(capped.sum()), len(earned)))
        if capped[chosen]:
            break
    return torch.tensor(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(5)))
    parser.add_argument("--seconds", type=int, default=3600)
    parser.add_argument("--yoked", action="store_true")
    parser.add_argument("--figure", type=Path)
    args = parser.parse_args()
    torch.set_num_threads(1)
    figure = Figure(figsize=(5, 2.8), layout="constrained")
    axes = figure.subplots()
    print("| Seed | Minutes | Chosen | Mean | At the cap | Pairings |\n|---|---|---|---|---|---|")
    for seed in args.seeds:
        course = run(seed, args.seconds, yoked=args.yoked)
        (weight, mean, capped, _), minutes = course[-1], torch.arange(1, len(course) + 1) / 60
        cells = f"{minutes[-1]:.0f} | {weight:.2f} | {mean:.2f} | {capped:.0f}"
        print(f"| {seed} | {cells} | {course[:, 3].sum():.0f} |", flush=True)
        axes.plot(minutes, course[:, 0], "C3", minutes, course[:, 1], "0.7", linewidth=1)
    axes.set(xlabel="time (minutes)", ylabel="weight")
    axes.legend(["the chosen synapse", "the mean of all"])
    if args.figure is not None:
        figure.savefig(args.figure)


if __name__ == "__main__":
    main()
