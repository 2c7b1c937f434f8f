"""Wrappers that record what the oracle says of each decision."""
