"""What :func:`convert` prints."""

from collections import Counter
from collections.abc import Iterator, Sequence

from torch import nn

from torch_hebb.learning.credit.gains import NORMS
from torch_hebb.nn.layer import PlasticLayer

SHOWN = 8
"""The most names in a list."""


def describe(replaced: Sequence[nn.Module], converted: nn.Module) -> str:
    """Say what has been replaced, and what will not learn from a reward."""
    kinds = Counter(type(each).__name__ for each in replaced)
    listed = ", ".join(f"{count} {kind}" for kind, count in kinds.items()) or "nothing"
    layers = {id(k.weight): k for k in converted.modules() if isinstance(k, PlasticLayer)}.values()
    synapses = sum(int(each.synapses.in_degrees().sum()) for each in layers)
    fixed = list(_fixed(converted))
    shown = ", ".join(fixed[:SHOWN]) + (f" and {len(fixed) - SHOWN} more" if fixed[SHOWN:] else "")
    text = f"Converted {listed}, with {synapses:,} synapses. "
    text += f"These stay fixed: {shown}." if fixed else "Nothing stays fixed."
    if trained := sum(each.pretrained and each.any_plastic for each in layers):
        text += f" {trained} of the layers have been trained, and will be fine-tuned."
    if asleep := sum(each.any_plastic and not each.training for each in layers):
        text += f" {asleep} of the layers are in eval() mode, and learn only after train()."
    return text


def _fixed(model: nn.Module) -> Iterator[str]:
    for prefix, module in model.named_modules():
        for name, each in module.named_parameters(prefix, recurse=False):
            if not isinstance(module, PlasticLayer):
                learns = isinstance(module, NORMS) and each.requires_grad
            elif each is module.threshold:
                learns, name = "bias" not in module.frozen, name.removesuffix("threshold") + "bias"
            else:
                learns = each is module.weight and module.any_plastic
            if not learns:
                yield name
