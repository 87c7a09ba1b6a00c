"""The standard tasks beside their controls: ``python -m experiments.recurrent.tasks``.

Each network sees the same trials, and is then scored on the easy ones among 2,000 new trials. The
time is the processor's, on one thread, and includes drawing the trials.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from itertools import islice

import torch
from torch import Tensor, nn

import torch_hebb as th
from experiments.recurrent._networks import Backprop, build, reward_step
from torch_hebb.data import tasks

SETTINGS = {  # the task, the neurons, the trials and the batch size, as in the configs
    "perceptual_decision": (tasks.PerceptualDecision(), 100, 2000, 8),
    "context_decision": (tasks.ContextDecision(), 100, 4000, 8),
    "pro_anti": (tasks.ProAnti(), 100, 2000, 8),
    "multitask": (tasks.MultiTask(), 150, 16_000, 16),
}
LEARNERS = "feedback", "frozen", "backprop"
ADAM_RATE = 0.003


def run(setting: str, learner: str, seed: int) -> tuple[Tensor, float]:
    """Return the accuracy on the easy trials of each task, and the seconds of training."""
    task, neurons, trials, batch_size = SETTINGS[setting]
    torch.manual_seed(seed)
    network = build(task, neurons, plastic=learner != "frozen")
    learn: Callable[[tasks.Trials], object]
    if learner == "backprop":
        model: nn.Module = (backprop := Backprop(network))
        learn = partial(backprop.learn, optimizer=torch.optim.Adam(model.parameters(), ADAM_RATE))
    else:
        model = th.Feedback(network)
        learn = partial(reward_step, model)
    start = time.process_time()
    for batch in islice(task.batches(batch_size, seed=seed, start=1), trials // batch_size):
        learn(batch)
    seconds, test = time.process_time() - start, task.sample(2000, seed=seed)
    with torch.no_grad():
        right = model.eval()(test.inputs, lengths=test.lengths).argmax(1) == test.labels
    scores = [right[test.easy & (test.task == k)].float().mean() for k in range(len(task.names))]
    return torch.stack(scores), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=SETTINGS, default=list(SETTINGS))
    parser.add_argument("--learners", nargs="+", choices=LEARNERS, default=LEARNERS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    args = parser.parse_args()
    torch.set_num_threads(1)
    print("| Config | Learner | Task | Easy trials, mean | Least | Seconds |\n|" + "---|" * 6)
    for setting in args.tasks:
        for learner in args.learners:
            scores, seconds = zip(*(run(setting, learner, s) for s in args.seeds), strict=True)
            for name, each in zip(SETTINGS[setting][0].names, torch.stack(scores).T, strict=True):
                figures = f"{each.mean():.3f} | {each.min():.3f} | {max(seconds):.0f}"
                print(f"| {setting} | {learner} | {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
