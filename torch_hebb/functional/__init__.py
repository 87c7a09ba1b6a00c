"""Pure tensor functions: connectivity, dynamics, measures and patterns."""

__all__: list[str] = []
