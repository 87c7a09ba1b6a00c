"""Modules, data and callbacks for a ``pytorch_lightning`` Trainer."""

__all__: list[str] = []
