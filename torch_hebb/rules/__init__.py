"""What a synapse does. A rule turns activity into per-neuron factors, and no more."""

__all__: list[str] = []
