"""Data sets, and readers for users' files."""

__all__: list[str] = []
