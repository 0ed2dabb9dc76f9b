"""Robustness sweeps: one scenario, run many times with other parameters, seeds and delays.

`ranges` reads what is varied, `cases` makes and runs each case, `pool` spreads the cases over the cores, and `summary`
collects the results.
"""
