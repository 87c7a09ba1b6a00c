"""The layers, their activations and synapses, and the one update path."""
