"""Figures, shared by TensorBoard, the command line and the experiments."""

from torch_hebb.plots.causal import causal_figure
from torch_hebb.plots.images import confusion_figure, filter_grid
from torch_hebb.plots.memory import recall_figure
from torch_hebb.plots.recurrent import (
    psychometric_figure,
    rates_figure,
    spectrum_figure,
    trajectories_figure,
)
from torch_hebb.plots.spikes import raster_figure

__all__ = [
    "causal_figure",
    "confusion_figure",
    "filter_grid",
    "psychometric_figure",
    "raster_figure",
    "rates_figure",
    "recall_figure",
    "spectrum_figure",
    "trajectories_figure",
]
