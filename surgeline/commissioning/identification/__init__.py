"""Fitting a plant's parameters to a logged run."""
