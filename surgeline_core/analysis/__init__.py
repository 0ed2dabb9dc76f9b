"""What can be computed from a loaded config: its steady states, and its map for display."""
