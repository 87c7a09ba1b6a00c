"""A reservoir predicts the Mackey-Glass series: ``python -m experiments.recurrent.reservoir``.

A linear read-out learns online, one step at a time, to predict the series ten steps ahead. It is
then frozen and tested on what follows. The error is the root mean square, over the series' own
standard deviation.
"""

import argparse
import statistics

from torch import Tensor, nn

import torch_hebb as th
from torch_hebb.data.tasks import mackey_glass

HORIZON, SETTLING, TRAINING, TEST, NEURONS = 10, 200, 3000, 2000, 100
RULES = th.rules.ThreeFactor(0.5), th.rules.RecursiveLeastSquares(ridge=1e-4)


def features(series: Tensor, seed: int) -> dict[str, Tensor]:
    """Return what the read-out may see at each step, by its name."""
    rnn = th.DilutedRNN(
        1,
        NEURONS,
        dt=1,
        tau=(1, 10),
        spectral_radius=0.9,
        input_gain=1,
        dilution=0.8,
        hebbian=th.rules.AntiOja(),
        input_plastic=False,
        seed=seed,
        dtype=series.dtype,
    )
    frozen = rnn(series[None])[0]
    for chunk in series[:TRAINING].split(100):
        rnn(chunk[None])
        th.modulate(rnn, 1)
    return {"no reservoir": series, "frozen": frozen, "after anti-Oja": rnn(series[None])[0]}


def held_out_error(inputs: Tensor, series: Tensor, rule: th.rules.Rule) -> float:
    output = th.DilutedLinear(inputs.shape[1], 1, activation=nn.Identity(), hebbian=rule).double()
    output.weight.zero_()
    inputs, targets = inputs[SETTLING:-HORIZON], series[SETTLING + HORIZON :]
    for x, target in zip(inputs[:TRAINING], targets, strict=False):
        th.modulate(output, target - output(x))
    return (output.eval()(inputs[TRAINING:]) - targets[TRAINING:]).square().mean().sqrt().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    errors: dict[str, list[list[float]]] = {}
    for seed in range(parser.parse_args().seeds):
        series = mackey_glass(SETTLING + TRAINING + TEST + HORIZON, seed=seed).double()[:, None]
        series = (series - series[:TRAINING].mean()) / series[:TRAINING].std()
        for name, inputs in features(series, seed).items():
            errors.setdefault(name, []).append(
                [held_out_error(inputs, series, rule) for rule in RULES]
            )
    print("| Reservoir | Delta rule | Recursive least squares |\n|---|---|---|")
    for name, runs in errors.items():
        means = " | ".join(f"{statistics.mean(each):.2g}" for each in zip(*runs, strict=True))
        print(f"| {name} | {means} |")


if __name__ == "__main__":
    main()
