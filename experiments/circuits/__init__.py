"""Published circuits of spiking neurons, each with the result that it is known for."""
