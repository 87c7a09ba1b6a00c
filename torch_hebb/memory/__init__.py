"""Attractor memories: storing patterns in a recurrent layer, and recalling them."""
