"""Closed forms and predictions from the papers."""

__all__: list[str] = []
