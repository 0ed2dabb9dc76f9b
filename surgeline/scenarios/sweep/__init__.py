"""Robustness sweeps: one scenario, run many times with other parameters, seeds and delays."""
