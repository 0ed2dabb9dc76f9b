"""The wall clock, scheduling privileges and timing statistics."""
