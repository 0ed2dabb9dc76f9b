"""Measuring the timing of the real loop."""
