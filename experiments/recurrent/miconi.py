"""Miconi's rule in the setting of his published code: ``python -m experiments.recurrent.miconi``.

There is no read-out. Neuron 0, which gets no input, is to have the rate +1 or −1 over the last
200 ms, and the reward is minus its mean error. A trial is right if that error is below 1. Each of
the four kinds of trial has its own baseline, and the change is also scaled by its mean error.
"""

import argparse
from collections.abc import Iterator

import torch

import torch_hebb as th
from experiments.recurrent.match import summary, trials_needed
from torch_hebb.data.tasks import MatchToSample

TASK, NEURONS, RESPONSE_STEPS = MatchToSample(dt=0.001, delay=0.2), 200, 200


def outcomes(seed: int) -> Iterator[bool]:
    """Learn without end, and yield whether each trial was right."""
    torch.manual_seed(seed)
    rnn = th.DilutedRNN(
        2,
        NEURONS,
        tau=0.03,
        dt=TASK.dt,
        gain=1.5,
        input_gain=0.8,
        input_mask=(torch.arange(NEURONS) > 0)[:, None].expand(-1, 2),
        threshold=0.14 * torch.randn(NEURONS),  # as from his three neurons of constant activity
        kick_rate=3,
        hebbian=th.rules.Miconi(),
        anti_hebbian=None,
    )
    rnn.input.hebbian = None
    baselines: dict[tuple[int, int], float] = {}
    for trial in TASK.batches(seed=seed):
        target = 2 * int(trial.labels) - 1
        error = (rnn(trial.inputs)[0, -RESPONSE_STEPS:, 0] - target).abs().mean().item()
        kind = int(trial.inputs[0, 0].argmax()), target
        usual = baselines.get(kind, error)
        th.modulate(rnn, usual * (usual - error))
        baselines[kind] = 0.75 * usual + 0.25 * error
        yield error < 1


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--most", type=int, default=2500, help="the trials after which to give up")
    args = parser.parse_args()
    counts = []
    for seed in range(args.seeds):
        counts.append(trials_needed(outcomes(seed), args.most))
        print(f"seed {seed}: {counts[-1]}", flush=True)
    print("| Median | Range | Seeds that get there |\n|---|---|---|")
    print(f"| {summary(counts, args.most)} |")


if __name__ == "__main__":
    main()
