"""Loading a config: merging its layers, checking it against the plant's declaration, and locating its errors."""
