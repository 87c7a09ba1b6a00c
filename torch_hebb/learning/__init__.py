"""What drives the layers: rewards, the optimizer, protocols and monitoring."""
