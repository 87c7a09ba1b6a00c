"""The work of each command, which is slow to import and is imported only when it runs."""
