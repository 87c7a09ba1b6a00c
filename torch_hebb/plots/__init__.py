"""Figures, shared by TensorBoard, the command line and the experiments."""

__all__: list[str] = []
