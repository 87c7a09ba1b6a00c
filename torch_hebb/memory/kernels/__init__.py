"""The compiled loops of storage and recall."""
