"""The recipe ``yang19`` beside its controls: ``python -m experiments.recurrent.yang``.

All learners of a seed see the same trials, with rates that fall linearly to zero, and are then
scored on new ones. A learner may be given a rate of its own, as in ``frozen=10``: that of Adam for
backprop through time, and otherwise a factor on the recipe's rates. In a learner whose name ends in
``-quarter``, the choice reads only that share of the neurons.
"""

import argparse
import time
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import torch
import yaml
from torch import Tensor, nn

import torch_hebb as th
from experiments.recurrent._networks import Backprop
from torch_hebb.cli.work.stored_config import instantiate, parse
from torch_hebb.data import tasks

CONFIG = Path(__file__).parents[2] / "configs" / "yang19.yaml"
RATES = {"reward": 1.0, "dale": 1.0, "frozen": 4.5, "backprop": 0.01}
RATES |= {"reward-quarter": 1.0, "frozen-quarter": 4.5, "backprop-quarter": 0.03}
CHANGES = {"dale": {"excitatory": 0.8, "dilution": 0.8}, "frozen": {"plastic": False}}
TEST_TRIALS = 10_000

Learn = Callable[[tasks.Trials, float], None]


def learner(name: str, rate: float, seed: int, config: Path) -> tuple[nn.Module, Learn]:
    """Return a network, and a function that trains it on a batch at a share of its rate."""
    kind, recipe = name.removesuffix("-quarter"), yaml.safe_load(config.read_text())
    recipe["model"]["init_args"]["network"]["rnn"]["init_args"].update(CHANGES.get(kind, {}))
    torch.manual_seed(seed)
    model = instantiate(parse(yaml.safe_dump(recipe, sort_keys=False))["model"]).network
    if name != kind:
        model.output.mask[:, model.output.in_features // 4 :] = False

    def from_reward(trials: tasks.Trials, share: float) -> None:
        choices = model(trials.inputs, lengths=trials.lengths).argmax(1)
        th.reinforce(model, choices == trials.labels, scale=rate * share)

    if kind != "backprop":
        return model, from_reward
    adam = torch.optim.Adam((backprop := Backprop(model)).parameters())

    def from_labels(trials: tasks.Trials, share: float) -> None:
        adam.param_groups[0]["lr"] = rate * share
        backprop.learn(trials, adam, clip=1.0)

    return backprop, from_labels


def run(task: tasks.Task, names: list[str], seed: int, count: int, config: Path) -> Tensor:
    """Return the accuracy of each learner on each task, and last its seconds of training."""
    kinds = [name.partition("=")[::2] for name in names]
    learners = [learner(kind, float(rate or RATES[kind]), seed, config) for kind, rate in kinds]
    batch_size = yaml.safe_load(config.read_text())["data"]["init_args"]["batch_size"]
    steps, scores = count // batch_size, torch.zeros(len(names), len(task.names) + 1)
    for step, trials in enumerate(islice(task.batches(batch_size, seed=seed, start=1), steps)):
        for row, (_, learn) in zip(scores, learners, strict=True):
            start = time.process_time()
            learn(trials, 1 - step / steps)
            row[-1] += time.process_time() - start
    test = task.sample(TEST_TRIALS, seed=seed)
    for row, (model, _) in zip(scores, learners, strict=True):
        parts = zip(test.inputs.split(200), test.lengths.split(200), strict=True)
        with torch.no_grad():
            choices = torch.cat([model.eval()(x, lengths=n).argmax(1) for x, n in parts])
        right = (choices == test.labels).double()
        row[:-1] = 100 * test.task.bincount(right) / test.task.bincount()
    return scores


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--learners", nargs="+", default=list(RATES), help=", ".join(RATES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--trials", type=int, default=200_000)
    parser.add_argument("--config", type=Path, default=CONFIG)
    args = parser.parse_args()
    if unknown := [name for name in args.learners if name.partition("=")[0] not in RATES]:
        parser.error(f"the learners are {', '.join(RATES)}, got {', '.join(unknown)}")
    torch.set_num_threads(1)

    def show(name: str, values: Tensor) -> None:
        print(f"| {name} | {' | '.join(f'{value:.1f}' for value in values)} |", flush=True)

    task, runs = tasks.Yang19(), []
    print(f"| Task | {' | '.join(args.learners)} |\n|" + "---|" * (len(args.learners) + 1))
    for seed in args.seeds:
        runs.append(run(task, args.learners, seed, args.trials, args.config))
        show(f"Mean, seed {seed}", runs[-1][:, :-1].mean(1))
    means = torch.stack(runs).mean(0)
    show("Mean", means[:, :-1].mean(1))
    for name, values in zip([*task.names, "Processor seconds"], means.T, strict=True):
        show(name, values)


if __name__ == "__main__":
    main()
