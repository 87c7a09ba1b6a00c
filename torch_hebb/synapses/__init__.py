"""Dense and sparse storage, wiring, constraints, and the one write that changes weights."""
