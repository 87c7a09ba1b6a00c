"""A pretrained model with a new head learns CIFAR-10 from right or wrong.

    python -m experiments.pretrained.fine_tuning DIR whole
    python -m experiments.pretrained.fine_tuning DIR head --rates 0.02 0.04 --validate --seed 1
    python -m experiments.pretrained.fine_tuning DIR whole --model transformer --batches 60

``DIR`` holds ``train`` and ``test``, each with a folder for each class. No image is seen twice.
"""

import argparse
import copy
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import timm
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Subset
from torchvision import transforms
from torchvision.datasets import ImageFolder
from transformers import AutoModelForImageClassification

import torch_hebb as th
from experiments.pretrained.round_trip import Scores

BATCH_SIZE, SIDE, SCORED = 32, 64, 2000
ADAM_FOR_THE_HEAD = 0.003
PREPARE = transforms.Compose(
    [
        transforms.Resize(SIDE),
        transforms.ToTensor(),
        transforms.Normalize((0.485, 0.456, 0.406), (0.229, 0.224, 0.225)),
    ]
)

Judge = Callable[[Tensor], Tensor]
"""From the guesses for a batch to whether each is right, which is all that a learner gets."""

Learner = tuple[nn.Module, Callable[[Tensor, Judge], None]]


def pretrained(kind: str) -> tuple[nn.Module, str]:
    """Return a model with a new head, and the name of that head."""
    if kind == "resnet":
        return timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=10), "fc"
    model = AutoModelForImageClassification.from_pretrained("facebook/dinov2-small", num_labels=10)
    return nn.Sequential(model, Scores()).train(), "0.classifier"


def by_reward(network: nn.Module, rate: float | None) -> Learner:
    rule = None if rate is None else th.rules.NormalizedThreeFactor(rate)
    model = th.Feedback(nn.Sequential(th.convert(network, report=False), th.Choice()), rule=rule)
    return model, lambda x, judge: th.reinforce(model, judge(model(x).argmax(1)))


def by_adam(network: nn.Module, rate: float | None, *, last: str) -> Learner:
    """Backprop starts from the same credit of the output: (r − p) (onehot − softmax) / (1 − p).

    Its norms keep their statistics too, and the rate is that of all below the head.
    """
    head = set(network.get_submodule(last).parameters())
    body = [each for each in network.parameters() if each not in head]
    groups: list[dict[str, Any]] = [
        {"params": body},
        {"params": list(head), "lr": ADAM_FOR_THE_HEAD},
    ]
    optimizer, choice = torch.optim.Adam(groups, rate or 1e-5), th.Choice()

    def step(x: Tensor, judge: Judge) -> None:
        guess = choice(scores := network.eval()(x))
        log_chance = (scores.log_softmax(1) * guess).sum(1)
        chance = log_chance.detach().exp()
        error = (judge(guess.argmax(1)).float() - chance) / (1 - chance).clamp(min=1e-6)
        optimizer.zero_grad()
        (-error * log_chance).mean().backward()
        optimizer.step()

    return network, step


def batches(folder: Path, seed: int, *, validate: bool) -> tuple[DataLoader, DataLoader]:
    """Return the images to learn from, and those to score: test images, or other training ones."""
    train, test = (ImageFolder(folder / name, PREPARE) for name in ("train", "test"))
    order = torch.randperm(len(train), generator=torch.Generator().manual_seed(seed)).tolist()
    scored = Subset(train, order[-SCORED:]) if validate else Subset(test, range(0, 10_000, 5))
    return DataLoader(Subset(train, order[:-SCORED]), BATCH_SIZE), DataLoader(scored, 100)


def run(learner: str, options: argparse.Namespace) -> Iterator[tuple[int, list[float]]]:
    """Yield each number of batches with the accuracy at each rate."""
    torch.manual_seed(options.seed)
    train, scored = batches(options.folder, options.seed, validate=options.validate)
    network, last = pretrained(options.model)
    body: nn.Module = nn.Identity()
    if learner == "head":  # on frozen features, which all rates share
        body, network = network.eval(), network.get_submodule(last).train()
        body.set_submodule(last, nn.Identity())
        body.requires_grad_(False)
    make = partial(by_adam, last=last) if learner == "adam" else by_reward
    learners = [make(copy.deepcopy(network), rate) for rate in options.rates]
    for count, (images, labels) in enumerate(islice(train, max(options.batches)), 1):
        x = body(images)
        for _, step in learners:
            step(x, labels.eq)
        if count in options.batches:
            yield count, accuracies(body, [model for model, _ in learners], scored)


@torch.no_grad()
def accuracies(body: nn.Module, models: list[nn.Module], scored: DataLoader) -> list[float]:
    right = torch.zeros(len(models))
    for images, labels in scored:
        x = body(images)
        right += torch.stack([(model.eval()(x).argmax(1) == labels).sum() for model in models])
    for model in models:
        model.train()
    return (right / SCORED).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("learner", choices=["whole", "head", "adam"])
    parser.add_argument("--model", choices=["resnet", "transformer"], default="resnet")
    parser.add_argument("--rates", type=float, nargs="+", default=[None])
    parser.add_argument("--batches", type=int, nargs="+", default=[60, 600])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--validate", action="store_true", help="score held-out training images")
    options = parser.parse_args()
    for count, found in run(options.learner, options):
        for rate, accuracy in zip(options.rates, found, strict=True):
            print(f"{options.learner}, rate {rate}, {count} batches: {accuracy:.1%}", flush=True)


if __name__ == "__main__":
    main()
