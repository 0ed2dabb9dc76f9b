"""Scenarios, and running and judging them."""
