"""What Dale's law costs and what rewiring gains, on MNIST learnt from right or wrong."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

import torch_hebb as th
from experiments._result import Claim, Result, new_figure
from torch_hebb.data.image_sets import ImageSet, data_root, load_torchvision


@dataclass(frozen=True)
class Training:
    """How a stack with two hidden layers is trained.

    Attributes:
        width: The number of neurons in each hidden layer.
        epochs: The number of passes over the training images.
        images: How many of the training images are used.
        batch_size: The number of images in an update.
        scale: What multiplies the default learning rate at first. It falls linearly to zero.
    """

    width: int
    epochs: int
    images: int
    batch_size: int
    scale: float

    def accuracy(
        self,
        data: ImageSet,
        seed: int,
        *,
        dilution: float = 0.0,
        excitatory: Sequence[float | None] = (None, None, None),
        fraction: float = 0.0,
        every: int = 1,
    ) -> float:
        """Train a network, and return its test accuracy in percent.

        Only the hidden layers are diluted. Every so many updates, a share of their synapses is
        replaced, which falls from ``fraction`` to zero along a cosine, at 3/4 of the run.
        """
        torch.manual_seed(seed)
        width, hidden = self.width, dict[str, Any](dilution=dilution, activation=nn.ReLU())
        model = th.Feedback(
            nn.Sequential(
                th.DilutedLinear(784, width, excitatory=excitatory[0], **hidden),
                th.DilutedLinear(width, width, excitatory=excitatory[1], **hidden),
                th.DilutedLinear(width, 10, excitatory=excitatory[2], activation=th.Choice()),
            )
        )
        images, labels = data.splits["train"]
        orders = [torch.randperm(self.images) for _ in range(self.epochs)]
        batches = torch.cat(orders).split(self.batch_size)
        for step, batch in enumerate(batches):
            progress, right = step / len(batches), _right(model, images[batch], labels[batch])
            th.reinforce(model, right, scale=self.scale * (1 - progress))
            if fraction and (step + 1) % every == 0 and progress < 0.75:
                th.rewire(model, fraction * (1 + math.cos(math.pi * progress / 0.75)) / 2)
        return 100 * _right(model.eval(), *data.splits["test"]).double().mean().item()


def _right(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    return model(images.flatten(1) / 255).argmax(1) == labels


def dale(training: dict[str, Any], excitatory: float, runs: int, seed: int) -> Result:
    """Compare free signs with Dale's law, for the hidden neurons and for the pixels too."""
    data, train = load_torchvision("MNIST", data_root(), download=True), Training(**training)
    shares = {
        "free": (None, None, None),
        "hidden neurons": (None, excitatory, excitatory),
        "pixels too": (excitatory, excitatory, excitatory),
    }
    scores = {
        name: [train.accuracy(data, seed + run, excitatory=each) for run in range(runs)]
        for name, each in shares.items()
    }
    means = {name: statistics.fmean(each) for name, each in scores.items()}
    figure, axes = new_figure()
    axes.bar(list(means), [100 - mean for mean in means.values()])
    axes.set(xlabel="Dale's law for", ylabel="test error (%)")
    claims = [
        Claim(
            f"Dale's law costs at most 0.7 points ({name})",
            f"{means[name]:.2f}% against {means['free']:.2f}%",
            means["free"] - means[name] <= 0.7,
        )
        for name in list(shares)[1:]
    ]
    return Result(figure, scores, claims)


def rewiring(
    training: dict[str, Any],
    dilutions: Sequence[float],
    fraction: float,
    every: int,
    runs: int,
    seed: int,
) -> Result:
    """Draw the accuracy against the dilution, with a fixed mask and with rewiring."""
    data, train = load_torchvision("MNIST", data_root(), download=True), Training(**training)

    def mean(dilution: float, **options: Any) -> float:
        return statistics.fmean(
            train.accuracy(data, seed + run, dilution=dilution, **options) for run in range(runs)
        )

    fixed = [mean(dilution) for dilution in dilutions]
    rewired = [
        mean(dilution, fraction=fraction, every=every) if dilution else score
        for dilution, score in zip(dilutions, fixed, strict=True)
    ]
    figure, axes = new_figure()
    places = [-math.log10(1 - dilution) for dilution in dilutions]
    axes.plot(places, rewired, "o-", label="with rewiring")
    axes.plot(places, fixed, "s--", label="fixed mask")
    axes.set_xticks(places, [f"{dilution:g}" for dilution in dilutions])
    axes.set(xlabel="dilution of the hidden layers", ylabel="MNIST test accuracy (%)")
    axes.legend()
    claims = [
        Claim(
            f"Rewiring removes errors at dilution {dilution:g}",
            f"{after:.2f}% against {before:.2f}%, errors {(before - after) / (100 - before):+.0%}",
            after > before,
        )
        for dilution, before, after in zip(dilutions, fixed, rewired, strict=True)
        if dilution
    ]
    return Result(figure, {"dilutions": dilutions, "fixed": fixed, "rewired": rewired}, claims)
