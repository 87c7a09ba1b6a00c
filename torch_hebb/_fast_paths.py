"""What a fast path must look at before it passes a module by."""

from torch import nn


def hooked(module: nn.Module) -> bool:
    """Return whether a module has forward hooks, or a ``forward`` that was set on it alone."""
    return bool(module._forward_hooks or module._forward_pre_hooks) or "forward" in module.__dict__
