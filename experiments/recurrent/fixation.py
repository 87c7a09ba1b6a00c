"""NeuroGym's perceptual decision with a choice at every step, each rewarded if it is right.

python -m experiments.recurrent.fixation [--figure docs/figures/psychometric.png]

The network must choose to fixate until the stimulus is over. Its decision is its first other
choice, and a trial in which that comes early or never is an error.
"""

import argparse
from itertools import islice

import torch
from torch import Tensor

import torch_hebb as th
from torch_hebb.data import tasks
from torch_hebb.plots import psychometric_figure

NEURONS, BATCH_SIZE, TEST_TRIALS = 64, 16, 2000
RATES = {"reward": 0.02, "frozen": 1.0}


def run(task: tasks.Task, name: str, seed: int, count: int) -> tuple[tasks.Trials, Tensor, Tensor]:
    """Return new trials, the decision in each, and whether it came at the right time."""
    kind, _, rate = name.partition("=")
    torch.manual_seed(seed)
    modules: dict[str, torch.nn.Module] = {
        "rnn": th.DilutedRNN(task.input_size, NEURONS, dt=task.dt, plastic=kind != "frozen"),
        "output": th.DilutedLinear(NEURONS, task.choices, activation=th.Choice()),
    }
    rule = th.rules.NormalizedThreeFactor(float(rate or RATES[kind]), saturation=8)
    model = th.Feedback(modules, rule=rule)
    steps = count // BATCH_SIZE
    for step, trials in enumerate(islice(task.batches(BATCH_SIZE, seed=seed, start=1), steps)):
        choices = model(trials.inputs, lengths=trials.lengths).argmax(-1)
        th.reinforce(model, choices == trials.labels, scale=1 - step / steps)
    test = task.sample(TEST_TRIALS, seed=seed)
    choices = model.eval()(test.inputs, lengths=test.lengths).argmax(-1)
    first = torch.arange(TEST_TRIALS), (choices != 0).int().argmax(1)
    return test, choices[first], (test.labels[first] > 0) & (choices[first] > 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--learners", nargs="+", default=list(RATES), help="such as frozen=0.1")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--trials", type=int, default=8000)
    parser.add_argument("--figure", help="where to draw the first network's psychometric curve")
    args = parser.parse_args()
    if unknown := [name for name in args.learners if name.partition("=")[0] not in RATES]:
        parser.error(f"the learners are {', '.join(RATES)}, got {', '.join(unknown)}")
    torch.set_num_threads(1)
    task, figure = tasks.NeuroGym("PerceptualDecisionMaking-v0", every_step=True), args.figure
    print("| Learner | Answers in time | Right | Right on easy trials |\n|---|---|---|---|")
    for name in args.learners:
        scores = []
        for seed in args.seeds:
            test, decisions, in_time = run(task, name, seed, args.trials)
            right = in_time & (decisions == test.labels.amax(1))
            scores.append([each.float().mean() for each in (in_time, right, right[test.easy])])
            if figure:
                curve = psychometric_figure(test.evidence[in_time], decisions[in_time])
                curve.savefig(figure, dpi=110)
                figure = None
        means = " | ".join(f"{100 * each:.1f}" for each in torch.tensor(scores).mean(0))
        print(f"| {name} | {means} |", flush=True)


if __name__ == "__main__":
    main()
