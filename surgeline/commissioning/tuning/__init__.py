"""Deriving a tuning from a data sheet, and proving it in simulation."""
