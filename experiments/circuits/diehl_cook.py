"""Diehl and Cook's network learns MNIST by STDP: ``python -m experiments.circuits.diehl_cook``.

The model is that of *Unsupervised learning of digit recognition using spike-timing-dependent
plasticity* (2015), with the constants of the authors' code. It learns without labels. Each neuron
is then given the class to which it responds most, on training images alone. With ``--validate``,
the last 10,000 training images are held out and scored in the place of the test set. In the
control, ``--rate 0``, only the thresholds adapt.
"""

import argparse
import time
from collections import deque
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torchvision.datasets import MNIST

import torch_hebb as th

DT, SHOWN, REST, TOTAL_WEIGHT, FEWEST_SPIKES = 0.0005, 0.35, 0.15, 78.0, 5
TAU_THRESHOLD = 1e4
"""A threshold falls back so slowly that one step of it would be lost in float32."""
GROUP = 8
"""One run shows so many images, and the weights are scaled to their total before it."""
BRIGHTNESS = torch.arange(2, 34) / 8
"""The rate of an input in hertz, for each unit of its pixel."""


@dataclass(frozen=True)
class Cell(th.neurons.NeuronModel):
    """A conductance-based neuron in mV from rest, whose threshold rises with each spike."""

    tau: float
    threshold: float
    reset: float
    refractory: float
    reversals: tuple[float, float]
    rise: float = 0.0

    def rest(self) -> dict[str, float]:
        return {"v": 0.0, "waiting": 0.0, "g_e": 0.0, "g_i": 0.0, "theta": 0.0}

    def step(
        self, state: tuple[Tensor, ...], current: Tensor, dt: float
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        v, waiting, g_e, g_i, theta = state
        # An explicit Euler step would be unstable under the inhibition that many winners cause.
        pull = g_e * self.reversals[0] + g_i * self.reversals[1]
        moved = (v + dt / self.tau * pull) / (1 + dt / self.tau * (1 + g_e + g_i))
        v = torch.where(waiting > dt / 2, v, moved)
        fired = th.neurons.spike(v - self.threshold - theta)
        v = torch.where(fired > 0, self.reset, v)
        waiting = torch.where(fired > 0, self.refractory, waiting - dt)
        fading = g_e * (1 - dt / 0.001), g_i * (1 - dt / 0.002)
        return fired, (v, waiting, *fading, theta + self.rise * fired)


def build(size: int, rate: float, rise: float) -> th.Circuit:
    rule = th.rules.TripletSTDP(
        rate, (0, 0.01), (1e-4, 0), (0.02, 0.02), (0.02, 0.04), nearest=True
    )
    inward = th.DilutedLinear(784, size, hebbian=rule, bounds=(0, 1), plastic=rate > 0)
    inward.weight.uniform_(0.003, 0.303)
    own = torch.eye(size, dtype=torch.bool)
    excite, inhibit = (th.DilutedLinear(size, size, mask=k, sparse=True) for k in (own, ~own))
    excite.weight.fill_(10.4)
    inhibit.weight.fill_(17.0)
    circuit = th.Circuit(
        {
            "pixels": th.PoissonInput(784),
            "E": th.Population(size, Cell(0.1, -7.0, 0.0, 0.005, (65.0, -35.0), rise=rise)),
            "I": th.Population(size, Cell(0.01, 20.0, 15.0, 0.002, (60.0, -25.0))),
        },
        [
            th.Projection("pixels", "E", inward, receptor="g_e"),
            th.Projection("E", "I", excite, receptor="g_e"),
            th.Projection("I", "E", inhibit, receptor="g_i"),
        ],
        dt=DT,
    )
    circuit.state["E.theta"] = 20.0
    return circuit


def learn(circuit: th.Circuit, images: Tensor) -> None:
    """Show each image with a pause after it, and again brighter until it draws enough spikes."""
    weight, period = circuit.projections.pixels_to_E.layer.weight, round((SHOWN + REST) / DT)
    rates, waiting = torch.zeros(GROUP, period, 784), deque((image, 0) for image in images)
    while waiting:
        group = [waiting.popleft() for _ in range(min(GROUP, len(waiting)))]
        for place, (image, tries) in enumerate(group):
            rates[place, : round(SHOWN / DT)] = image * BRIGHTNESS[tries]
        weight.mul_(TOTAL_WEIGHT / weight.sum(1, keepdim=True)).clamp_(max=1)
        pixels = rates[: len(group)].flatten(0, 1)
        steps, _ = circuit.run(len(pixels) * DT, {"pixels": pixels}, ["E"]).outputs("E").indices()
        circuit.state["E.theta"] *= 1 - len(pixels) * DT / TAU_THRESHOLD
        for (image, tries), count in zip(
            group, (steps // period).bincount(minlength=len(group)), strict=True
        ):
            if count < FEWEST_SPIKES and tries + 1 < len(BRIGHTNESS):
                waiting.appendleft((image, tries + 1))


def frozen(circuit: th.Circuit) -> th.Circuit:
    """Return the circuit in evaluation, with the thresholds that it has reached as fixed ones."""
    cells: Any = circuit.populations["E"]
    model = replace(cells.model, threshold=cells.model.threshold + circuit.state["E.theta"], rise=0)
    populations = circuit.populations | {"E": th.Population(cells.size, model)}
    return th.Circuit(populations, list(circuit.projections.values()), dt=DT, output="E").eval()


def responses(circuit: th.Circuit, images: Tensor) -> Tensor:
    """Return each neuron's spike count for each image, which is shown from rest."""
    counts = torch.zeros(len(images), circuit.populations["E"].size)
    for brightness in BRIGHTNESS:
        weak = (counts.sum(1) < FEWEST_SPIKES).nonzero()[:, 0]
        for batch in weak.split(16) if len(weak) else ():
            rates = (images[batch, None] * brightness).expand(-1, round(SHOWN / DT), -1)
            counts[batch] = circuit(rates).sum(1)
    return counts


def accuracy(labelled: Tensor, labels: Tensor, tested: Tensor, answers: Tensor) -> float:
    """Let each class's neurons vote by their mean count."""
    classes = torch.stack([labelled[labels == k].mean(0) for k in range(10)]).argmax(0)
    members = torch.nn.functional.one_hot(classes, 10).float()
    votes = tested @ members / members.sum(0).clamp(min=1)
    return 100 * (votes.argmax(1) == answers).float().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path("data"), help="holds MNIST, or is to")
    parser.add_argument("--neurons", type=int, default=400)
    parser.add_argument(
        "--images",
        type=int,
        nargs=3,
        default=[60_000, 10_000, 10_000],
        metavar=("LEARN", "LABEL", "TEST"),
    )
    parser.add_argument("--rate", type=float, default=1.0, help="a multiple of the authors' rates")
    parser.add_argument("--rise", type=float, default=0.05, help="of a threshold at a spike, in mV")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--validate", action="store_true")
    parser.add_argument("--figure", type=Path, help="where to draw the receptive fields")
    args = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(args.seed)
    train, test = (MNIST(args.data, part, download=True) for part in (True, False))
    (x, y), (x_test, y_test) = (
        (part.data.flatten(1).float(), part.targets) for part in (train, test)
    )
    if args.validate:
        x, y, x_test, y_test = x[:50_000], y[:50_000], x[50_000:], y[50_000:]
    order, (shown, label, tested) = torch.randperm(len(x)), args.images

    start, circuit = time.process_time(), build(args.neurons, args.rate, args.rise)
    learn(circuit, x[order[torch.arange(shown) % len(x)]])
    circuit, named = frozen(circuit), order[:label]
    counts = responses(circuit, x[named]), responses(circuit, x_test[:tested])
    score = accuracy(counts[0], y[named], counts[1], y_test[:tested])
    print(f"{score:.1f}% in {(time.process_time() - start) / 60:.1f} processor minutes")
    if args.figure is not None:
        fields = circuit.projections.pixels_to_E.layer.weight[:100].reshape(-1, 10, 28, 28)
        figure = Figure(figsize=(4, 4), layout="constrained")
        figure.subplots().imshow(fields.transpose(1, 2).flatten(0, 1).flatten(1), "gray_r")
        figure.axes[0].set_axis_off()
        figure.savefig(args.figure)


if __name__ == "__main__":
    main()
