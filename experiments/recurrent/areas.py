"""Areas in a row learn non-match to sample: ``python -m experiments.recurrent.areas``.

Each area has 40 excitatory and 10 inhibitory neurons. Only excitatory ones reach the next area and
the one before. The stimuli reach the first area, and the choice reads the last one's excitatory
neurons. A learner may be given a rate of its own, as in ``frozen=0.3``. ``hops`` learns from reward
under ``RecurrentFeedback``. With ``--fast``, all time constants are 0.1 s and the delay is 1 s, so
that only the recurrent synapses can bridge it.
"""

import argparse
import time
from itertools import islice
from typing import Any

import torch
from torch import nn

import torch_hebb as th
from experiments.recurrent._networks import Backprop, reward_step
from torch_hebb.data.tasks import MatchToSample

DT, SIZE, BATCH_SIZE, TEST_TRIALS = 0.05, 50, 8, 500
RATES = {"reward": 0.02, "hops": 0.02, "frozen": 0.1, "backprop": 0.003}


def build(areas: int, **options: Any) -> nn.Sequential:
    neurons = torch.arange(areas * SIZE)
    area, excitatory = neurons // SIZE, neurons % SIZE < 0.8 * SIZE
    distance = (area[:, None] - area).abs()
    allowed = (distance == 0) | ((distance == 1) & excitatory)
    rnn = th.DilutedRNN(
        2,
        len(neurons),
        dt=DT,
        mask=allowed & (torch.rand(allowed.shape) < 0.5),
        input_mask=(area == 0)[:, None].repeat(1, 2),
        excitatory=excitatory,
        **options,
    )
    read = ((area == areas - 1) & excitatory).repeat(2, 1)
    choice = th.DilutedLinear(len(neurons), 2, mask=read, activation=th.Choice())
    return nn.Sequential(rnn, th.LastStep(), choice)


def run(name: str, areas: int, seed: int, count: int, *, fast: bool = False) -> float:
    """Return the accuracy on new trials after ``count`` trials of training."""
    kind, _, given = name.partition("=")
    torch.manual_seed(seed)
    task = MatchToSample(dt=DT, delay=1.0) if fast else MatchToSample(dt=DT)
    network = build(areas, plastic=kind != "frozen", tau=0.1 if fast else (0.1, 1.0))
    rate = float(given or RATES[kind])
    batches = islice(task.batches(BATCH_SIZE, seed=seed, start=1), count // BATCH_SIZE)
    model: nn.Module
    if kind == "backprop":
        adam = torch.optim.Adam((model := Backprop(network)).parameters(), rate)
        for trials in batches:
            model.learn(trials, adam, clip=1.0)
    else:
        scheme = th.RecurrentFeedback if kind == "hops" else th.Feedback
        model = scheme(network, rule=th.rules.NormalizedThreeFactor(rate))
        for trials in batches:
            reward_step(model, trials)
    test = task.sample(TEST_TRIALS, seed=seed)
    with torch.no_grad():
        choices = model.eval()(test.inputs, lengths=test.lengths).argmax(1)
    return 100 * (choices == test.labels).float().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--learners", nargs="+", default=list(RATES), help=", ".join(RATES))
    parser.add_argument("--areas", type=int, nargs="+", default=[3, 5])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--trials", type=int, default=8000)
    parser.add_argument("--fast", action="store_true")
    args = parser.parse_args()
    if unknown := [name for name in args.learners if name.partition("=")[0] not in RATES]:
        parser.error(f"the learners are {', '.join(RATES)}, got {', '.join(unknown)}")
    torch.set_num_threads(1)
    print("| Areas | Learner | Each seed | Processor seconds a seed |\n|---|---|---|---|")
    for areas in args.areas:
        for name in args.learners:
            start = time.process_time()
            scores = [run(name, areas, seed, args.trials, fast=args.fast) for seed in args.seeds]
            each = ", ".join(f"{score:.1f}" for score in scores)
            seconds = (time.process_time() - start) / len(args.seeds)
            print(f"| {areas} | {name} | {each} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
