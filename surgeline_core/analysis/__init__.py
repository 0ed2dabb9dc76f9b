"""What follows from a loaded config: its steady states, and its map for display."""
