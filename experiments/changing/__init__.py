"""Heerema and van Leeuwen, *A recurrent neural network with ever changing synapses*."""
