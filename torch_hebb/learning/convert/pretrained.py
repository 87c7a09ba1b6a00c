"""Finding the part of a model that has been trained, which a reward is only to fine-tune."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from torch_hebb.learning.credit.fine_tuning import BATCH_NORMS, KEEPS_STATISTICS
from torch_hebb.nn.layer import PlasticLayer

MOST = 512
"""No more neurons than this are looked at, and four times as many inputs."""


def shows_training(weight: Tensor) -> bool:
    """Return whether a layer's neurons are more alike than independent draws would make them.

    For m × n draws of mean zero, tr(G²) / tr(G)² of the matrix G = W Wᵀ is 1/m + 1/n, with a
    relative deviation of about 2 / (m + n). Training raises it. The bar lies 5% and ten deviations
    higher, so a very small layer never shows its training.
    """
    rows = weight.detach().flatten(1)[:: -(-len(weight) // MOST), : 4 * MOST].float()
    rows = rows - rows.mean()
    gram, (m, n) = rows @ rows.T, rows.shape
    likeness = gram.square().sum() / gram.trace().square() / (1 / m + 1 / n)
    return bool(likeness > 1.05 + 20 / (m + n))


@torch.no_grad()
def mark(model: nn.Module, weights: Mapping[PlasticLayer, Tensor]) -> None:
    """Mark the layers before a new head as pretrained, and the norms that have statistics.

    Args:
        model: A converted model.
        weights: The weights that each of its layers came with, in the model's order.
    """
    count = shown = 0
    for place, weight in enumerate(weights.values(), 1):
        if shows_training(weight) and 2 * (shown := shown + 1) >= place:
            count = place
    for layer in list(weights)[:count]:
        layer.pretrained = True
    for norm in (each for each in model.modules() if count and isinstance(each, BATCH_NORMS)):
        if norm.running_var is not None and (norm.running_var != 1).any():
            setattr(norm, KEEPS_STATISTICS, True)
