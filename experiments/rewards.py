"""Graded, rare, noisy and changing rewards: ``python -m experiments.rewards``.

Each network has default arguments. The control is the same network with ``matching=True``, at the
best of several rates on a tuning seed. On the reversal task, a Q-learner is tuned likewise. With
``--mnist DIR``, it compares the two from right or wrong instead, at the default rate.
"""

import argparse
import math
import random
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from pathlib import Path

import torch
from torch import Tensor, nn
from torchvision.datasets import MNIST

import torch_hebb as th
from torch_hebb.data.tasks import Reversal

UPDATES, LATE, BATCH_SIZE, FEATURES = 1000, 200, 64, 32
BLOCKS, TUNING_SEED, SCALES = 20, 100, (0.25, 1, 4)

Split = tuple[Tensor, Tensor]
Pay = Callable[[Tensor], Tensor]
REWARDS: dict[str, tuple[int, Pay]] = {
    "1; 0": (10, lambda best: best),
    "0.3; 0.1": (10, lambda best: 0.1 + 0.2 * best),
    "1 in 10% of trials; in 2%": (10, lambda best: (0.02 + 0.08 * best).bernoulli()),
    "1 in 70% of trials; in 50%": (10, lambda best: (0.5 + 0.2 * best).bernoulli()),
    "Two answers: 1 in 70%; in 30%": (2, lambda best: (0.3 + 0.4 * best).bernoulli()),
    "1; −1": (10, lambda best: 2 * best - 1),
    "100; 0": (10, lambda best: 100 * best),
    "6; 5, with noise of 1": (10, lambda best: 5 + best + torch.randn_like(best)),
}


def network(inputs: int, hidden: int, answers: int, *, matching: bool) -> th.Feedback:
    lower = th.DilutedLinear(inputs, hidden, activation=nn.ReLU())
    upper = th.DilutedLinear(hidden, answers, activation=th.Choice(matching=matching))
    return th.Feedback(nn.Sequential(lower, upper))


def best_played(answers: int, pay: Pay, seed: int, *, matching: bool, scale: float = 1) -> float:
    """Return how often the best answer for a noisy cue is played late in training."""
    torch.manual_seed(seed)
    cues, played = torch.randn(answers, FEATURES), []
    model = network(FEATURES, 128, answers, matching=matching)
    for best in torch.randint(answers, (UPDATES, BATCH_SIZE)):
        x = (cues[best] + 0.7 * torch.randn(BATCH_SIZE, FEATURES)) / 1.2
        played.append((model(x).argmax(1) == best).float())
        th.reinforce(model, pay(played[-1]), scale=scale)
    return float(torch.stack(played[-LATE:]).mean())


def accuracy(train: Split, test: Split, updates: int, seed: int, *, matching: bool) -> float:
    """Return the test accuracy after learning from right or wrong."""
    torch.manual_seed(seed)
    x, labels = train
    model = network(x.shape[1], 128, int(labels.max()) + 1, matching=matching)
    for rows in torch.randint(len(x), (updates, BATCH_SIZE)):
        th.reinforce(model, model(x[rows]).argmax(1) == labels[rows])
    return float((model.eval()(test[0]).argmax(1) == test[1]).float().mean())


def right_or_wrong(folder: Path, seeds: Sequence[int]) -> None:
    digits = [MNIST(folder, train=each, download=True) for each in (True, False)]
    torch.manual_seed(0)
    cues, best = torch.randn(100, FEATURES), torch.randint(100, (60_000,))
    x = (cues[best] + 0.7 * torch.randn(len(best), FEATURES)) / 1.2
    tasks = {
        "MNIST": [(each.data.flatten(1) / 255, each.targets) for each in digits],
        "100 answers": list(zip(x.split(50_000), best.split(50_000), strict=True)),
    }
    print("| Task | Updates | Default | `matching=True` |\n|---|---|---|---|")
    for name, updates in ("MNIST", 3000), ("100 answers", 1000), ("100 answers", 3000):
        (train, test), cells = tasks[name], [name, f"{updates:,}"]
        for matching in False, True:
            scores = [100 * accuracy(train, test, updates, k, matching=matching) for k in seeds]
            cells.append(
                f"{sum(scores) / len(seeds):.1f}% ({min(scores):.1f} to {max(scores):.1f})"
            )
        print(f"| {' | '.join(cells)} |", flush=True)


def reversal(trial: Callable[[Reversal], int], seed: int) -> Tensor:
    """Return how often the better option is chosen in the second half of each block."""
    task = Reversal(seed=seed)
    better = [task.best == trial(task) for _ in range(BLOCKS * task.block)]
    return torch.tensor(better).view(BLOCKS, -1)[:, task.block // 2 :].float().mean(1)


def by_network(seed: int, *, matching: bool, scale: float = 1) -> Tensor:
    torch.manual_seed(seed)
    model, cue = network(4, 32, 2, matching=matching), torch.ones(1, 4)

    def trial(task: Reversal) -> int:
        th.reinforce(model, task.play(choice := model(cue).argmax()), scale=scale)
        return int(choice)

    return reversal(trial, seed)


def by_q_learner(seed: int, rate: float, sharpness: float) -> Tensor:
    values, rng = [0.5, 0.5], random.Random(seed)

    def trial(task: Reversal) -> int:
        choice = int(rng.random() < 1 / (1 + math.exp(sharpness * (values[0] - values[1]))))
        values[choice] += rate * (float(task.play(choice)) - values[choice])
        return choice

    return reversal(trial, seed)


def summary(scores: Sequence[float] | Tensor) -> str:
    scores = torch.as_tensor(scores)
    return f"{scores.mean():.0%} ({scores.min():.0%})"


def any_reward(seeds: Sequence[int]) -> None:
    print("| The best answer pays; the others pay | Default | `matching=True` |\n|---|---|---|")
    for name, (answers, pay) in REWARDS.items():
        run = partial(best_played, answers, pay)
        cells = [summary([run(seed, matching=False) for seed in seeds]), "Refused"]
        if ((tried := pay(torch.tensor([0.0, 1.0]))) == tried.clamp(0, 1)).all():
            scale = max(SCALES, key=lambda each: run(TUNING_SEED, matching=True, scale=each))
            cells[1] = summary([run(seed, matching=True, scale=scale) for seed in seeds])
        print(f"| {name} | {' | '.join(cells)} |", flush=True)

    scale = max(SCALES, key=lambda k: by_network(TUNING_SEED, matching=True, scale=k).mean())
    grid = product((0.05, 0.1, 0.2, 0.4), (5, 10, 20, 40))
    rate, sharpness = max(grid, key=lambda each: by_q_learner(TUNING_SEED, *each).mean())
    learners: dict[str, Callable[[int], Tensor]] = {
        "Default": partial(by_network, matching=False),
        f"`matching=True`, at {scale} times the rate": partial(
            by_network, matching=True, scale=scale
        ),
        f"Q-learner, α = {rate}, β = {sharpness}": partial(
            by_q_learner, rate=rate, sharpness=sharpness
        ),
    }
    print("\n| Learner | Block 2 | Block 20 | Blocks 2 to 20 |\n|---|---|---|---|")
    for name, learner in learners.items():
        blocks = torch.stack([learner(seed) for seed in seeds])
        cells = [summary(each) for each in (blocks[:, 1], blocks[:, -1], blocks[:, 1:])]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--mnist", type=Path, help="the folder that holds MNIST, or is to")
    args = parser.parse_args()
    torch.set_num_threads(1)
    if args.mnist is None:
        any_reward(args.seeds)
    else:
        right_or_wrong(args.mnist, args.seeds)


if __name__ == "__main__":
    main()
