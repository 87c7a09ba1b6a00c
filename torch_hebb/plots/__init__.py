"""Figures, shared by TensorBoard, the command line and the experiments."""

from torch_hebb.plots.causal import causal_figure

__all__ = ["causal_figure"]
