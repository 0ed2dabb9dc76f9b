"""Measuring the timing of the real loop, for `surgeline jitter`."""
