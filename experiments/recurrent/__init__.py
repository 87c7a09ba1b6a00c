"""The results on learning in time. Each public module is a command that prints a table."""
