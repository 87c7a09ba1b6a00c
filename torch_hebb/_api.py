"""The flat public API."""

__all__: list[str] = []
