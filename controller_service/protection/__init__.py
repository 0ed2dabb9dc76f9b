"""Modes, alarms, interlocks, limits and surge protection."""
