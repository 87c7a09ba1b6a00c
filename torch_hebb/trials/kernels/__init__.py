"""The compiled loop of trial and error."""
