"""What a :class:`RewardLearner` draws in TensorBoard."""

from collections.abc import Sequence

from torch import Tensor, nn
from torchmetrics.functional.classification import multiclass_confusion_matrix

from torch_hebb.nn.conv import DilutedConv2d

from .framework import pl
from .monitor import summary_writer

MOST_CLASSES = 1000


class Confusion:
    """Counts the guesses for each true class, if the targets are class indices."""

    def __init__(self) -> None:
        self.counts: Tensor | None = None

    def add(self, output: Tensor, target: Tensor) -> None:
        classes = output.shape[-1]
        if target.shape != output.shape[:-1] or not 2 <= classes <= MOST_CLASSES:
            return
        known = (target >= 0) & (target < classes)  # a custom reward may take other targets
        counts = multiclass_confusion_matrix(
            output.argmax(-1)[known], target[known].long(), classes, validate_args=False
        )
        self.counts = counts if self.counts is None else self.counts + counts

    def draw(self, trainer: pl.Trainer, tag: str, classes: Sequence[str] | None) -> None:
        """All processes must call this, as it sums their counts."""
        if self.counts is None:
            return
        counts = trainer.strategy.reduce(self.counts.clone(), reduce_op="sum")
        if (writer := summary_writer(trainer)) is not None:
            from torch_hebb.plots.images import confusion_figure  # only now is matplotlib needed

            figure = confusion_figure(counts, classes)
            writer.add_figure(tag, figure, trainer.global_step, close=False)


def draw_filters(trainer: pl.Trainer, network: nn.Module) -> None:
    """The filters of each convolution in the network."""
    if (writer := summary_writer(trainer)) is None:
        return
    for name, layer in network.named_modules():
        if isinstance(layer, DilutedConv2d):
            from torch_hebb.plots.images import filter_grid

            grid = filter_grid(layer.synapses.conducting())
            writer.add_image(f"weights/{name or 'layer'}/filters", grid, trainer.global_step)
