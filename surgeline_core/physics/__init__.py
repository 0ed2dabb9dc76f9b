"""How a plant is declared, and what is derived from the declaration."""
