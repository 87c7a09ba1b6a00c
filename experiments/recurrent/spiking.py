"""Spiking neurons learn from one bit of reward a trial.

python -m experiments.recurrent.spiking digits --folder RECORDINGS [--speaker NAME]
python -m experiments.recurrent.spiking evidence

``digits`` is the Free Spoken Digit Dataset, whose takes 0 to 4 are the test set, unless a speaker
is left out as that. With ``--validate``, takes 5 to 9 are scored instead. ``evidence`` is the task
of Bellec et al. (2020), at a step of 10 ms. A learner may be given a rate, as in ``frozen=0.3``.
"""

import argparse
import math
import time
from collections.abc import Iterator
from pathlib import Path

import torch
from scipy.io import wavfile
from torch import Tensor, nn

import torch_hebb as th

Batch = tuple[Tensor, Tensor]
DT, BATCH_SIZE, TEST_TRIALS, PART = 0.01, 32, 2000, 200
BANDS, FRAMES, WINDOW = 32, 50, 256
RATES = {
    "digits": {"reward": 0.05, "frozen": 0.5, "backprop": 0.02},
    "evidence": {"reward": 0.06, "frozen": 1.0, "backprop": 0.04},
}
UPDATES = {"digits": 500, "evidence": 400}
SILENCE = 1e-3
"""A recording is cut to the frames from the first to the last with this share of its peak power."""


class Network(nn.Module):
    """Spiking neurons, and a choice that reads their mean output over the last steps."""

    def __init__(self, rnn: th.DilutedRNN, choices: int, steps: int) -> None:
        super().__init__()
        self.rnn, self.steps = rnn, steps
        self.choice = th.DilutedLinear(rnn.hidden_size, choices, activation=th.Choice())

    def activity(self, x: Tensor) -> Tensor:
        return self.rnn(x)[:, -self.steps :].mean(1)

    def forward(self, x: Tensor) -> Tensor:
        return self.choice(self.activity(x))


def spectrogram(path: Path) -> Tensor:
    """Return the log power in mel bands of the spoken part, stretched to a fixed length."""
    rate, samples = wavfile.read(path)
    sound, window = torch.tensor(samples).float(), torch.hann_window(WINDOW)
    power = (
        torch.stft(sound / sound.std(), WINDOW, 64, window=window, return_complex=True).abs() ** 2
    )
    loud = (power.sum(0) > SILENCE * power.sum(0).max()).nonzero()
    power = power[:, loud.min() : loud.max() + 1]
    mels = torch.log1p(torch.linspace(0, rate / 2, len(power)) / 700)
    centres, width = torch.linspace(0, mels[-1], BANDS + 2)[1:-1, None], mels[-1] / (BANDS + 1)
    bands = ((1 - (mels - centres).abs() / width).clamp(min=0) @ power + 0.1).log()
    return nn.functional.interpolate(bands[None], FRAMES, mode="linear")[0].T


def digits(folder: Path, speaker: str | None, *, validate: bool) -> tuple[Batch, Batch]:
    paths = sorted(folder.rglob("*.wav"))
    labels, speakers, takes = zip(*(path.stem.split("_") for path in paths), strict=True)
    x, y = torch.stack([spectrogram(path) for path in paths]), torch.tensor([*map(int, labels)])
    fifth = torch.tensor([int(take) // 5 for take in takes])
    test = fifth == 0 if speaker is None else torch.tensor([k == speaker for k in speakers])
    scored = ~test & (fifth == 1) if validate else test
    train = ~(test | scored)
    x = (x - x[train].mean((0, 1))) / x[train].std((0, 1))
    return (x[train], y[train]), (x[scored], y[scored])


def evidence(count: int) -> Batch:
    """Return trials with 7 cues on the left or right, a pause of 1.05 s, and a signal to answer."""
    sides, rates = torch.randint(2, (count, 7)), torch.zeros(count, 225, 4)
    for cue, side in enumerate(sides.T):
        rates[torch.arange(count), 15 * cue : 15 * cue + 10, side] = 40
    rates[:, -15:, 2], rates[:, :, 3] = 40, 10
    return torch.bernoulli(DT * rates.repeat_interleave(10, 2)), (sides.sum(1) > 3).long()


def build(task: str) -> Network:
    if task == "digits":
        neurons = th.neurons.AdaptiveLIF()
        rnn = th.DilutedRNN(BANDS, 200, neurons=neurons, dt=DT, dilution=0.5)
        return Network(rnn, 10, FRAMES)
    adaptation = 0.1 * (torch.arange(100) % 2)
    neurons = th.neurons.AdaptiveLIF(adaptation=adaptation, tau_adaptation=2.0)
    return Network(th.DilutedRNN(40, 100, neurons=neurons, dt=DT), 2, 15)


def batches(data: Batch | None, updates: int) -> Iterator[tuple[float, Batch]]:
    """Yield a share of the rate that falls to zero, with a batch of the data or of new trials."""
    for update in range(updates):
        if data is None:
            yield 1 - update / updates, evidence(BATCH_SIZE)
        else:
            chosen = torch.randint(len(data[0]), (BATCH_SIZE,))
            yield 1 - update / updates, (data[0][chosen], data[1][chosen])


@torch.no_grad()
def recorded(network: Network, data: Batch | None, trials: int) -> Batch:
    """Return what the choice reads for the data or for new trials, with the labels."""
    parts: Iterator[Batch] = (evidence(PART) for _ in range(math.ceil(trials / PART)))
    if data is not None:
        parts = zip(data[0].split(PART), data[1].split(PART), strict=True)
    activity, labels = zip(*((network.eval().activity(x), y) for x, y in parts), strict=True)
    return torch.cat(activity), torch.cat(labels)


def run(task: str, name: str, seed: int, updates: int, data: tuple[Batch, Batch] | None) -> float:
    """Return the accuracy on the test set."""
    kind, _, given = name.partition("=")
    torch.manual_seed(seed)
    network, rate = build(task), float(given or RATES[task][kind])
    train, test = data or (None, None)
    if kind == "backprop":
        adam = torch.optim.Adam(network.eval().requires_grad_().parameters())
        for share, (x, y) in batches(train, updates):
            adam.param_groups[0]["lr"] = rate * share
            adam.zero_grad()
            nn.functional.cross_entropy(network.choice.drive(network.activity(x)), y).backward()
            nn.utils.clip_grad_norm_(network.parameters(), 1.0)
            adam.step()
    else:
        learner: nn.Module = network
        if kind == "frozen":  # its spikes never change, so they are simulated once
            train, learner = recorded(network, train, updates * BATCH_SIZE), network.choice.train()
        model = th.Feedback(learner, rule=th.rules.NormalizedThreeFactor(rate))
        for share, (x, y) in batches(train, updates):
            th.reinforce(model, model(x).argmax(1) == y, scale=share)
    activity, y = recorded(network, test, TEST_TRIALS)
    return 100 * (network.choice(activity).argmax(1) == y).float().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=RATES)
    parser.add_argument("--folder", type=Path, help="that of the recordings")
    parser.add_argument("--speaker", help="who is left out of training, and tested")
    parser.add_argument("--validate", action="store_true")
    parser.add_argument("--learners", nargs="+", default=list(RATES["digits"]))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--updates", type=int, help=f"by default {UPDATES}")
    args = parser.parse_args()
    if unknown := [k for k in args.learners if k.partition("=")[0] not in RATES[args.task]]:
        parser.error(f"the learners are {', '.join(RATES[args.task])}, got {', '.join(unknown)}")
    if args.task == "digits" and args.folder is None:
        parser.error("digits needs --folder")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # or gradients that fade over the steps slow backprop sixfold
    data, updates = None, args.updates or UPDATES[args.task]
    if args.task == "digits":
        data = digits(args.folder, args.speaker, validate=args.validate)
    print("| Learner | Each seed | Processor seconds a seed |\n|---|---|---|")
    for name in args.learners:
        start = time.process_time()
        each = ", ".join(f"{run(args.task, name, s, updates, data):.1f}" for s in args.seeds)
        print(
            f"| {name} | {each} | {(time.process_time() - start) / len(args.seeds):.0f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
