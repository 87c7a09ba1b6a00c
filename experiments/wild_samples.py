"""What one input or reward that is far too large does: ``python -m experiments.wild_samples``.

A trained network or agent is scored 100 updates after it. With ``--early``, it comes at an agent's
100th step instead, and the agent is scored at the end of its training.
"""

import argparse
import copy
import statistics
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import torch
from torch import nn

import torch_hebb as th
from torch_hebb.data import load_digits

UPDATES, STEPS, LATER = 600, 25_000, 100


class Wild(NamedTuple):
    """The factors on one input and on one reward."""

    input: float = 1
    reward: float = 1


CASES = {
    "None": Wild(),
    "Input × 10⁴": Wild(input=1e4),
    "Input × 10⁶": Wild(input=1e6),
    "Reward × 10⁴": Wild(reward=1e4),
    "Reward × 10⁶": Wild(reward=1e6),
}
EARLY = {name: CASES[name] for name in ("None", "Input × 10⁶", "Reward × 10⁶")}


def network_scores(seed: int) -> Iterator[float]:
    """Yield the test accuracy of the README's network in each case, in percent."""
    torch.manual_seed(seed)
    (x, labels), _, (x_test, labels_test) = load_digits().values()
    hidden = (th.DilutedLinear(n, 128, dilution=0.5, activation=nn.ReLU()) for n in (64, 128))
    trained = th.Feedback(nn.Sequential(*hidden, th.DilutedLinear(128, 10, activation=th.Choice())))
    batches = torch.randint(len(x), (UPDATES + 1 + LATER, 32))

    def learn(model: nn.Module, rows: torch.Tensor, wild: Wild = CASES["None"]) -> None:
        inputs = x[rows]
        inputs[0] *= wild.input
        rewards = (model(inputs).argmax(1) == labels[rows]).float()
        rewards[rewards.argmax()] *= wild.reward
        th.reinforce(model, rewards)

    for rows in batches[:UPDATES]:
        learn(trained, rows)
    for wild in CASES.values():
        learn(model := copy.deepcopy(trained), batches[UPDATES], wild)
        for rows in batches[-LATER:]:
            learn(model, rows)
        yield 100 * float((model.eval()(x_test).argmax(1) == labels_test).float().mean())


class Glitch(gym.Wrapper):
    """Multiplies the next observation and reward by ``wild``."""

    wild = Wild()

    def step(self, action: Any) -> Any:
        observation, reward, *rest = self.env.step(action)
        wild, self.wild = self.wild, Wild()
        return wild.input * observation, wild.reward * float(reward), *rest


def agent_scores(network: str, seed: int, *, early: bool = False) -> Iterator[float]:
    """Yield the mean return on CartPole in each case."""
    env = Glitch(gym.make("CartPole-v1"))
    trained = th.Agent(env, network, seed=seed).learn(LATER if early else STEPS)
    for wild in (EARLY if early else CASES).values():
        agent, glitch = copy.deepcopy((trained, env))
        glitch.wild = wild
        agent.learn(STEPS - LATER if early else 1 + LATER)
        assert glitch.wild == Wild(), "the copy must learn in the copied environment"
        yield statistics.mean(agent.evaluate("CartPole-v1", episodes=5))


def print_row(name: str, scores: Callable[[int], Iterator[float]], seeds: Sequence[int]) -> None:
    table = torch.tensor([list(scores(seed)) for seed in seeds])
    errors = table.std(0) / len(seeds) ** 0.5
    cells = (f"{mean:.1f} ± {error:.1f}" for mean, error in zip(table.mean(0), errors, strict=True))
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="the number of runs, at least 2")
    parser.add_argument("--early", action="store_true")
    args = parser.parse_args()
    warnings.filterwarnings("ignore", "observation held")
    seeds, cases = range(args.seeds), EARLY if args.early else CASES
    print(f"| The wild sample | {' | '.join(cases)} |\n|{'---|' * (1 + len(cases))}")
    if not args.early:
        print_row("Digits, test accuracy in %", network_scores, seeds)
    for network in ("deep",) if args.early else ("sparse", "deep"):
        scores = partial(agent_scores, network, early=args.early)
        print_row(f"CartPole, return of the {network} agent", scores, seeds)


if __name__ == "__main__":
    main()
