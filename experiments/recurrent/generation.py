"""A reservoir generates the Mackey-Glass series: ``python -m experiments.recurrent.generation``.

A linear read-out learns to predict one step ahead. Its output is then fed back as the input, from
100 points of the series that follows. The error is the root mean square after 84 such steps, over
the series' own standard deviation, as in Jaeger and Haas (2004).
"""

import argparse

import torch
from torch import nn

import torch_hebb as th
from torch_hebb.data.tasks import mackey_glass

HORIZON, SETTLING, TRAINING, STARTS, NEURONS = 84, 300, 3000, 100, 400


def errors(seed: int, ridge: float) -> tuple[float, float]:
    """Return the error of the network, and that of repeating the last value which it was given."""
    series = mackey_glass(SETTLING + TRAINING + STARTS * HORIZON, seed=seed).double()[:, None] - 1
    reservoir = th.DilutedRNN(
        1, NEURONS, dt=1, tau=(1, 10), spectral_radius=1.2, plastic=False, seed=seed
    ).double()
    rule = th.rules.RecursiveLeastSquares(ridge=ridge)
    output = th.DilutedLinear(NEURONS, 1, activation=nn.Identity(), hebbian=rule).double()
    output.weight.zero_()
    end = SETTLING + TRAINING
    rates = reservoir(series[None, : end - 1])[0, SETTLING:]
    th.modulate(output, series[SETTLING + 1 : end] - output(rates))

    windows = series[TRAINING:].unfold(0, SETTLING + HORIZON, HORIZON).mT
    given, wanted = windows[:, :SETTLING], windows[:, -1]
    generated = output.eval()(reservoir.eval()(given)[:, -1])
    for _ in range(HORIZON - 1):
        generated = output(reservoir.step(generated))
    misses = torch.stack([generated, given[:, -1]]) - wanted
    network, repeated = (misses.square().mean((1, 2)).sqrt() / series.std()).tolist()
    return network, repeated


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--ridges", type=float, nargs="+", default=[1e-6])
    args = parser.parse_args()
    print("| Penalty | Seed | The reservoir | Repeating the last value |\n|---|---|---|---|")
    for ridge in args.ridges:
        for seed in args.seeds:
            network, repeated = errors(seed, ridge)
            print(f"| {ridge:g} | {seed} | {network:.2g} | {repeated:.2g} |", flush=True)


if __name__ == "__main__":
    main()
