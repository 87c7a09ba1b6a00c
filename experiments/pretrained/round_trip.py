"""Through ``convert``, three rewards, ``revert`` and a strict load.

    python -m experiments.pretrained.round_trip

It prints the largest difference of an output, after the conversion and after the way back.
"""

import tempfile
from collections.abc import Callable
from typing import Any

import timm
import torch
from torch import Tensor, nn
from transformers import AutoModelForSequenceClassification as Classifier
from transformers.pytorch_utils import Conv1D

import torch_hebb as th


@th.register_conversion(Conv1D)
def as_linear(layer: Any) -> tuple[nn.Module, dict[str, Tensor]]:
    return nn.Linear(*layer.weight.shape), {"weight": layer.weight.T, "bias": layer.bias}


class Scores(nn.Module):
    """Takes the scores out of the dict that a model of transformers returns."""

    def forward(self, output: Any) -> Tensor:
        return output if isinstance(output, Tensor) else output["logits"]


MODELS: dict[str, Callable[[str], Any]] = {
    "resnet18.a1_in1k": lambda name: timm.create_model(name, pretrained=True, num_classes=10),
    "distilbert/distilbert-base-uncased": Classifier.from_pretrained,
    "distilbert/distilgpt2": lambda name: Classifier.from_pretrained(
        name, num_labels=2, pad_token_id=0
    ),
}


@torch.no_grad()
def scores(model: nn.Module, x: Tensor) -> Tensor:
    return Scores()(model.eval()(x))


def run(name: str) -> list[float]:
    """Return how far the outputs move by the conversion, by the rewards and by the way back."""
    torch.manual_seed(0)
    original = MODELS[name](name)
    is_text = hasattr(original, "save_pretrained")
    x = torch.randint(1000, 2000, (4, 8)) if is_text else torch.randn(4, 3, 64, 64)
    network = th.convert(original, report=False)
    before, wanted = scores(network, x), scores(original, x)

    model = th.Feedback(nn.Sequential(network, Scores(), th.Choice())).train()
    for _ in range(3):
        th.reinforce(model, model(x).argmax(1) == 0)
    learnt, plain = scores(network, x), th.revert(network)
    original.load_state_dict(plain.state_dict(), strict=True)
    returned = [scores(original, x)]
    if is_text:
        with tempfile.TemporaryDirectory() as folder:
            plain.save_pretrained(folder)  # type: ignore[operator]
            returned.append(scores(Classifier.from_pretrained(folder), x))
    gaps = before - wanted, learnt - before, torch.stack(returned) - learnt
    return [each.abs().max().item() for each in gaps]


def main() -> None:
    print("| Model | Converted | Moved by the rewards | Reverted |\n|---|---|---|---|")
    for name in MODELS:
        print(f"| {name} | {' | '.join(f'{gap:.1g}' for gap in run(name))} |", flush=True)


if __name__ == "__main__":
    main()
