"""Loading a config: its layers, its error messages, and the checks against the plant's declaration."""
