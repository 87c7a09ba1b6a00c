"""Figures, shared by TensorBoard, the command line and the experiments."""

from torch_hebb.plots.causal import causal_figure
from torch_hebb.plots.images import confusion_figure, filter_grid
from torch_hebb.plots.memory import recall_figure

__all__ = ["causal_figure", "confusion_figure", "filter_grid", "recall_figure"]
