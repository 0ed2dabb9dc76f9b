"""The pure step, and the real-time loop around it."""
